"""Calibrate a model's generalized posterior."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_scorematch.calibration.adjustment import adjust
from pymc_scorematch.calibration.calibrated_model import Calibration, calibrated_model
from pymc_scorematch.calibration.notes import posterior_attrs
from pymc_scorematch.calibration.pilot import Chain, run_pilot, unstretched
from pymc_scorematch.calibration.pooling import Pooling
from pymc_scorematch.checks.findings import report
from pymc_scorematch.checks.standard_errors import covariance_findings, limit_findings, small_group_findings
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, check_choice
from pymc_scorematch.optimiser.search import sandwich


@dataclass(frozen=True)
class Calibrated:
    """A calibration, the problem in its working coordinates, and the pilot chain if there was one."""

    calibration: Calibration
    problem: ModelProblem
    chain: Chain | None = None


def _priors_can_place(problem: ModelProblem, error: ConvergenceError) -> bool:
    """Say whether what the loss could not place are entries of vectors with proper priors, such as a rare level's."""
    in_vector = np.zeros(len(problem.proper), dtype=bool)
    for where in problem.slices.values():
        in_vector[where] = where.stop - where.start > 1
    suspects = np.asarray(error.suspects, dtype=int)
    return isinstance(error, UnidentifiedError) or bool(len(suspects) and (in_vector & problem.proper)[suspects].all())


def _warn_of_small_groups(structure: Structure) -> None:
    problem = structure.problem
    for name in sorted(structure.effects):
        index = structure.variables[name]
        for term, reads in zip(problem.terms, problem.reads, strict=True):
            if reads[index].any() and structure.rows[index].sum() >= term.copies.sum() / 2:
                report(small_group_findings(term, structure.rows[index], name))


def first_pilot(model: pm.Model, structure: Structure, settings: Settings) -> tuple[Pooling, Calibration]:
    """Return what a pilot run works on, and the calibration that it starts from."""
    assert settings.roles is not None
    problem = structure.problem.conditioned(settings.roles.shared)
    pooling = Pooling(problem, settings)
    found = pooling.approximate(problem.basis.working(structure.theta), 6, 0.25, surrogate=True)
    if problem.has_plateau:
        with suppress(ConvergenceError):
            pooling.magnitude(own := pooling.average(found.theta[None]))
            found = own
    moved = settings.roles.shared if settings.calibration == "curvature" else np.zeros(0, dtype=int)
    return pooling, Calibration.of(model, problem, unstretched(pooling.magnitude(found), moved), {})


def find_calibration(
    model: pm.Model, method: str, cluster: Any, cov_type: str, random_seed: Any, progressbar: bool, later: int = 0
) -> Calibrated:
    """Calibrate at the loss's minimum if it has one of its own, and otherwise from a pilot run.

    `later` is the number of iterations that will be run on the pilot's code.
    """
    problem = ModelProblem(model)
    settings, structure = Settings(True, method, cov_type, Units.of(cluster, problem)), Structure(problem)
    unplaced: Any = ()
    if not (problem.discrete.any() or problem.hierarchy or structure.latent):
        try:
            found = sandwich(problem := problem.conditioned(), settings)
        except ConvergenceError as error:
            if not _priors_can_place(problem, error):
                raise
            unplaced = error.suspects
        else:
            report(limit_findings(problem, found.theta, found.unmeasured, found))
            adjustment = adjust(problem, found, method)
            cautions = report(covariance_findings(problem, settings, found))
            attrs = posterior_attrs(problem.terms, settings, adjustment.rates, cautions)
            return Calibrated(Calibration.of(model, problem, adjustment, attrs), problem)
    settings = replace(settings, roles=structure.roles(settings, unplaced))
    _warn_of_small_groups(structure)
    cautions = report(covariance_findings(problem, settings, None))
    pooling, first = first_pilot(model, structure, settings)
    chain = Chain(model, first, random_seed, later)
    adjustment = run_pilot(pooling, chain, progressbar)
    problem = structure.problem.in_basis(first.basis)
    attrs = posterior_attrs(problem.terms, settings, adjustment.rates, cautions)
    calibration = Calibration.of(model, problem, adjustment, attrs)
    # The mean of a discrete variable, or of one with a constraint, need not be a value that it can take.
    return Calibrated(replace(calibration, start=chain.variables()), problem, chain)


def calibrate(
    model: pm.Model | None = None,
    *,
    method: str = "curvature",
    cluster: Any = None,
    cov_type: str = "HC0",
    random_seed: Any = None,
    progressbar: bool = True,
) -> pm.Model:
    """Return a copy of a model whose posterior has the spread of the sandwich.

    Only score-matching terms change. Priors and ordinary observed variables keep their weight.

    Parameters
    ----------
    model : pm.Model, optional
        It is left untouched.
    method : {"curvature", "magnitude"}
        ``"magnitude"`` multiplies the loss by one rate, and is right only on average over the parameters.
        ``"curvature"`` also stretches the parameters about the estimate, and is right for each of them.
    cluster, cov_type
        As in `fit_map`.
    random_seed, progressbar
        For the pilot run, which a model needs when the loss alone does not identify it (group effects).

    Returns
    -------
    pm.Model
        An ordinary model, for any sampler. It holds its own copy of the data, and says that it is stale if they change.
    """
    check_choice("method", method, ["curvature", "magnitude"])
    model = pm.modelcontext(model)
    found = find_calibration(model, method, cluster, cov_type, random_seed, progressbar)
    return calibrated_model(model, found.calibration)
