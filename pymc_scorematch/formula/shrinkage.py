"""Sample a network under a shrinkage prior, or one that only its priors can place.

The general calibration would pool one rate over the interactions, as it does over group effects, which is right
only on average. A network's loss can be calibrated in each of the family's own variables instead, whatever their
prior is made of.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_scorematch.calibration.notes import posterior_attrs
from pymc_scorematch.checks.findings import report
from pymc_scorematch.checks.standard_errors import covariance_findings, limit_findings
from pymc_scorematch.compat import has_group
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.errors import ConvergenceError
from pymc_scorematch.fitting.estimate import Estimate, estimate
from pymc_scorematch.posterior.sampling import sample

Stretch = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Builder(Protocol):
    """Builds the regression's model with some priors, and with its loss taken at stretched variables."""

    def __call__(self, priors: Mapping[str, Any], stretch: Stretch = ..., rate: float = ...) -> pm.Model: ...


def _stretch(problem: ModelProblem, found: Estimate) -> Stretch:
    """Return the curvature adjustment as a map of the family's variables."""
    adjustment, basis, layout = found.adjustment, problem.basis, problem.space.layout
    if not len(adjustment.moved):
        return dict
    reader, centre = basis.working(np.eye(len(found.theta))), basis.natural(adjustment.centre)
    matrix = basis.natural(adjustment.matrix @ reader)

    def stretch(variables: Mapping[str, Any]) -> Mapping[str, Any]:
        theta = pt.concatenate([variables[name].ravel() for name in problem.slices])
        return layout.unflatten(centre + (matrix * (theta - centre)).sum(axis=1), problem.slices)

    return stretch


def sample_network(
    draws: int, model: pm.Model, build: Builder, priors: Mapping[str, Any], cluster: Any, options: Mapping[str, Any]
) -> Any:
    """Do what `sample` does, for the `model` of a network."""
    kwargs = dict(options)
    method, cov_type = kwargs.pop("calibration", "curvature"), kwargs.pop("cov_type", "HC0")
    problem, found = ModelProblem(build({})).conditioned(), None
    settings = Settings(True, method, cov_type, Units.of(cluster, problem))
    # A bounded loss needs the general path's checks for its plateau, and a step belongs to the user's own model.
    if method is not None and not problem.has_plateau and "step" not in kwargs:
        with suppress(ConvergenceError):
            found = estimate(problem, settings)
    units = settings.units.count(problem)
    # With rows to spare, the general path leans on the prior in an empty cell alone, and calibrates the rest in full.
    crowded = found is not None and found.needs_priors and units <= 2 * len(found.theta)
    if found is None or (not crowded and {rv.name for rv in model.free_RVs} == set(problem.slices)):
        return sample(draws, cluster=cluster, model=model, **options)
    report(limit_findings(problem, found.theta, found.unmeasured))
    rates, cautions = found.adjustment.rates, report(covariance_findings(problem, settings, found.sandwich))
    defaults: dict[str, Any] = {"chains": 4} | ({} if "nuts" in kwargs else {"target_accept": 0.9})
    idata = sample(
        draws, calibration=None, model=build(priors, _stretch(problem, found), rates[0]), **defaults | kwargs
    )
    if has_group(idata, "posterior"):
        cautions += [line for line in idata.posterior.attrs["notes"].splitlines() if line.startswith("Warning")]
        attrs = posterior_attrs(problem.terms, replace(settings, calibration=found.adjustment.method), rates, cautions)
        if found.needs_priors:
            attrs["notes"] = attrs["notes"].replace("the loss's minimum", "the mode under the default priors")
        idata.posterior.attrs.update(attrs)
    return idata
