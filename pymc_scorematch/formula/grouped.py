"""A family of one response with the effects of its group terms, as a PyMC model and as a problem for `fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.formula.effects import Effects
from pymc_scorematch.formula.family import SHIFT, BaseFamily
from pymc_scorematch.formula.priors import create_variables
from pymc_scorematch.formula.rows import Rows
from pymc_scorematch.formula.univariate import Univariate
from pymc_scorematch.labels import Layout
from pymc_scorematch.problems.groups import GroupProblem
from pymc_scorematch.problems.linear import Node
from pymc_scorematch.problems.source import TermData


class Grouped:
    """`layout` holds the variables of the family and of the `effects`, and `free` those that predictions read."""

    def __init__(self, family: BaseFamily, rows: Rows) -> None:
        assert isinstance(family, Univariate)
        self.family, self._rows, self.effects, layout = family, rows, list[Effects](), family.layout
        for term in rows.groups:
            effects = Effects(term, rows, {*layout.dims, *layout.coords, "obs", "chain", "draw", "replicate"})
            layout = Layout(layout.dims | effects.layout.dims, layout.coords | effects.layout.coords)
            self.effects.append(effects)
        self.layout, self.free = layout, list(layout.dims)

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        """Create the variables in the current model, with the effects' sum under the family's `SHIFT`."""
        covariates, spread = rows.covariates, self.family.effect_spread
        defaults = {each.sd: each.default_prior(covariates, spread) for each in self.effects}
        variables = create_variables(self.family._default_priors(rows) | defaults, priors, self.layout.dims)
        shifts = [each.shift(each.create(variables[each.sd]), each.codes, covariates) for each in self.effects]
        return variables | {SHIFT: sum(shifts[1:], shifts[0])}

    def _density(self, variables: Mapping[str, Any], shift: Any = 0.0, rows: Any = slice(None)) -> BaseDensity:
        return self.family.density(self._rows.covariates.take(rows), {**variables, SHIFT: shift})

    def problem(self, term: TermData, nodes: Callable[..., Sequence[Node]], use_prior: bool) -> GroupProblem:
        """Return the problem of one varying intercept, or say that anything else is for `sample`."""
        first, *others = self.effects
        if others or not first.is_intercept:
            raise ValueError(
                "fit integrates out one varying intercept, as in (1 | g), and this formula has "
                f"{'several groupings' if others else 'varying slopes'}. Use sample, which takes any group terms."
            )
        if term.sampling is not None:
            raise ValueError(
                "With a group term, fit takes only frequencies: a row's sampling weight does not say how its group "
                f"was sampled. Leave out the group term and pass cluster={first.name!r}, or use sample."
            )
        if use_prior:
            raise ValueError("With a group term, fit uses no priors. Use sample, or pass use_prior=False.")
        effects = Layout({first.effect: first.layout.dims[first.effect]}, first.layout.coords)
        problem = GroupProblem(self.family, term, nodes, self._density, first.name, first.codes, effects)
        if len(self.family.make.family.links) > 1 and problem.sizes.max() <= 1:
            raise DataError(
                f"Each group of {first.name} has a single row, so its effect cannot be told from the dispersion. "
                "Leave out the group term, or check the column."
            )
        return problem
