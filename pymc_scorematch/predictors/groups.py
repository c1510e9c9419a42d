"""The normal effects of a formula's group terms: their labels and priors, as a PyMC model and as a problem."""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.design.syntax import GroupTerm
from pymc_scorematch.effects.quadrature import GroupProblem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import DataError, listing
from pymc_scorematch.labels import Layout
from pymc_scorematch.numerics.matrices import DIGITS
from pymc_scorematch.predictors.base import SHIFT, BaseFamily
from pymc_scorematch.predictors.priors import Prior, create_variables
from pymc_scorematch.predictors.univariate import Univariate

# The LKJ prior's shape. Above 1 it keeps correlations away from -1 and 1.
_LKJ = 2.0


def _labels(levels: pd.MultiIndex) -> list[Any]:
    """Keep whole numbers as they are, and write anything else as text."""
    if levels.nlevels == 1 and all(isinstance(level, int) for level in levels.get_level_values(0).tolist()):
        return levels.get_level_values(0).tolist()
    texts = [":".join(map(str, level)) for level in levels]
    return texts if len(set(texts)) == len(texts) else [":".join(map(repr, level)) for level in levels]


def _cholesky(partial: TensorVariable, size: int) -> TensorVariable:
    """Return the Cholesky factor of a correlation matrix, from each pair's correlation given the earlier columns."""
    factor = pt.zeros((size, size))
    left = [pt.ones(()) for _ in range(size)]
    for index, (column, row) in enumerate(combinations(range(size), 2)):
        factor = pt.set_subtensor(factor[row, column], partial[index] * left[row])
        left[row] = left[row] * pt.sqrt(1 - partial[index] ** 2)
    return factor + pt.eye(size) * pt.stack(left)


class Effects:
    """The effects of one grouping on the fitted rows, which `codes` numbers by their group.

    A varying intercept alone has a single sd, and an effect for each group. Anything else has a further
    dimension, for the columns of its design.
    """

    def __init__(self, term: GroupTerm, rows: Rows, taken: Collection[str]) -> None:
        self.name, self.columns, self._key = term.name, term.columns, term.key
        self.sd, self.effect, self.corr = (f"{kind}_{self.name}" for kind in ("sd", "effect", "corr"))
        self._is_correlated = term.correlated
        self.standard = f"standard_{self.effect}"
        grouped = rows.frame.groupby(list(self.columns), observed=True)
        self.codes = grouped.ngroup().to_numpy()
        sizes = grouped.size()
        self._levels = pd.MultiIndex.from_frame(sizes.index.to_frame().astype(object))
        labels = _labels(self._levels)
        self.of_rows = pd.Categorical.from_codes(self.codes, labels)
        names = rows.others[self._key].names
        if len(labels) == 1:
            raise DataError(
                f"{self.name} has only the group {labels[0]!r}, whose effect cannot be told from the intercept and "
                "has no sd. Leave out its group term."
            )
        self.is_intercept = names == ["Intercept"]
        self._pairs = list(combinations(range(len(names)), 2)) if term.correlated else []
        dim = f"{self.name}_group" if self.name in taken else self.name
        across = () if self.is_intercept else (f"{self.name}_coef",)
        self.layout = Layout(
            {self.sd: across, self.effect: (dim, *across)}, {dim: labels} | dict.fromkeys(across, names)
        )
        if self._pairs:
            self.layout.dims[self.corr] = (f"{self.name}_pair",)
            self.layout.coords[f"{self.name}_pair"] = [f"{names[a]}, {names[b]}" for a, b in self._pairs]
        twice = [name for name in (*self.layout.dims, *self.layout.coords) if name in taken]
        if twice:
            raise ValueError(f"The regression needs the name {twice[0]!r} twice. Rename the column {self.name!r}.")

    def check_coding(self, rows: Rows) -> None:
        """Refuse a term that lme4 reads otherwise: it keeps a factor's effects correlated, and a flag is a factor."""
        design = rows.others[self._key]
        flags = [f.label for f in design.factors if f.is_column and rows.frame[f.label].dtype.kind == "b"]
        factors = [factor.label for factor in design.factors if factor.levels is not None]
        is_recoded = flags + factors or len(design.names) > len(design.terms)
        if (is_recoded and not self._is_correlated) or (flags and "Intercept" not in design.names):
            raise ValueError(
                f"In the group terms of {self.name}, lme4 would give {listing(flags + factors or design.terms[-1:])} "
                "correlated effects, one for each level or column, and here they would be recoded. Write one "
                f"correlated term, as in (1 + f | {self.name}); or for independent effects make a numeric column for "
                f"each, as in (1 + a + b || {self.name}). For a factor, (1 | {self.name}/f) gives its levels one sd."
            )

    def design(self, covariates: Covariates) -> np.ndarray:
        return np.asarray(covariates.others[self._key])

    def codes_of(self, frame: pd.DataFrame) -> np.ndarray:
        """Number other rows by their group. Those of an unseen group get numbers beyond the fitted ones."""
        known = {level: code for code, level in enumerate(self._levels)}
        rows = zip(*(frame[name].tolist() for name in self.columns), strict=True)
        return np.array([known.setdefault(row, len(known)) for row in rows])

    def shift(self, effects: Any, codes: np.ndarray, covariates: Covariates) -> Any:
        """Return what some effects, as an array or a tensor, add to each row's predictor."""
        return effects[codes] if self.is_intercept else (effects[codes] * self.design(covariates)).sum(axis=1)

    def root(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a root of the covariance of one group's effects."""
        sd = np.atleast_1d(variables[self.sd])
        if not self._pairs:
            return np.diag(sd)
        matrix = np.eye(len(sd))
        a, b = np.transpose(self._pairs)
        matrix[a, b] = matrix[b, a] = variables[self.corr]
        return sd[:, None] * np.linalg.cholesky(matrix)

    def default_prior(self, covariates: Covariates, spread: float) -> Prior:
        """Return half-normal priors, under which each column's effects move the predictor by about `spread`."""
        design = self.design(covariates)
        sd, size = design.std(axis=0), np.sqrt((design**2).mean(axis=0))
        size = np.where(sd > DIGITS * size, sd, np.where(size > 0, size, 1))
        # An intercept is the effect at x = 0, so it must also undo the slopes' effects at the mean of x.
        sigma = spread / size * np.where(sd > 0, 1, np.linalg.norm(design.mean(axis=0) / size))
        return lambda name, dims: pm.HalfNormal(name, sigma[0] if self.is_intercept else sigma, dims=dims)

    def create(self, sd: TensorVariable) -> TensorVariable:
        """Create the effects in the current model, as standard normal variables times their sd."""
        dims = self.layout.dims
        standard = pm.Normal(self.standard, dims=dims[self.effect])
        if self._pairs:
            size = self.layout.shape(self.sd)[0]
            first, second = np.transpose(self._pairs)
            shape = _LKJ + (size - 2 - first) / 2
            factor = _cholesky(2 * pm.Beta(f"vine_{self.corr}", shape, shape, dims=dims[self.corr]) - 1, size)
            pm.Deterministic(self.corr, (factor @ factor.T)[first, second], dims=dims[self.corr])
            standard = standard @ factor.T
        return pm.Deterministic(self.effect, standard * sd, dims=dims[self.effect])


class Grouped:
    """`layout` holds the variables of the family and of the `effects`, and `free` those that predictions read."""

    def __init__(self, family: BaseFamily, rows: Rows) -> None:
        self.family = family
        self._rows = rows
        self.effects = list[Effects]()
        layout = family.layout
        for term in rows.groups:
            effects = Effects(term, rows, {*layout.dims, *layout.coords, "obs", "chain", "draw", "replicate"})
            layout = Layout(layout.dims | effects.layout.dims, layout.coords | effects.layout.coords)
            self.effects.append(effects)
        self.layout, self.free = layout, list(layout.dims)

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        """Create the variables in the current model, with the effects' sum under the family's `SHIFT`."""
        # The check waits until here, so that a stored regression with such a term still opens and predicts.
        for each in self.effects:
            each.check_coding(rows)
        covariates, spread = rows.repeated()[0], self.family.effect_scale(rows)
        defaults = {each.sd: each.default_prior(covariates, spread) for each in self.effects}
        variables = create_variables(self.family._default_priors(rows) | defaults, priors, self.layout.dims)
        shifts = [each.shift(each.create(variables[each.sd]), each.codes, rows.covariates) for each in self.effects]
        return variables | {SHIFT: sum(shifts[1:], shifts[0])}

    def _density(self, variables: Mapping[str, Any], shift: Any = 0.0, rows: Any = slice(None)) -> BaseDensity:
        return self.family.density(self._rows.covariates.take(rows), {**variables, SHIFT: shift})

    def problem(self, term: TermData, use_prior: bool) -> GroupProblem:
        """Return the problem of one varying intercept, or say that anything else is for `sample`."""
        first, *others = self.effects
        if not isinstance(self.family, Univariate):
            raise ValueError("fit integrates out the effects only for a response on a box. Use sample.")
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
        nodes = partial(self.family.block_nodes, self._rows.covariates)
        problem = GroupProblem(self.family, term, nodes, self._density, first.name, first.codes, effects)
        single = f"Each group of {first.name} has a single row, so its effect cannot be told from the"
        if problem.sizes.max() <= 1 and len(self.family.declared.links) > 1:
            raise DataError(f"{single} dispersion. Leave out the group term, or check the column.")
        if problem.sizes.max() <= 1 and not term.loss.is_likelihood:
            raise DataError(
                f'{single} learning rate, which acts as a dispersion. Use loss="likelihood", whose rate is 1; or leave '
                'out the group term, and give overdispersed counts the family "negative_binomial".'
            )
        return problem
