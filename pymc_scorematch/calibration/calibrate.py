"""Calibrate a model's generalized posterior."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_scorematch.calibration.adjustment import adjust
from pymc_scorematch.calibration.calibrated_model import Calibration, calibrated_model
from pymc_scorematch.calibration.notes import posterior_attrs, with_findings
from pymc_scorematch.calibration.penalised import penalised_adjustment, priors_suffice
from pymc_scorematch.calibration.pilot import run_pilot
from pymc_scorematch.calibration.pooling import Pooling
from pymc_scorematch.checks.standard_errors import check_covariance, check_estimate, check_group_sizes
from pymc_scorematch.compat import start_at
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.effects.roles import UNITS_PER_PARAMETER, Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.errors import (
    ConvergenceError,
    DataError,
    UnidentifiedError,
    check_choice,
    gathered,
    listing,
    report,
)
from pymc_scorematch.optimiser.search import sandwich
from pymc_scorematch.term import Statement, statement_of

# Effects are those of groups if they are read by at least this share of the rows.
_OF_GROUPS = 0.5


class Calibrated(NamedTuple):
    """A calibration, and the problem in its working coordinates."""

    calibration: Calibration
    problem: ModelProblem


def _priors_can_place(problem: ModelProblem, error: ConvergenceError) -> bool:
    """Say whether what the loss could not place are entries of vectors with proper priors, such as a rare level's."""
    in_vector = np.zeros(len(problem.proper), dtype=bool)
    for where in problem.slices.values():
        in_vector[where] = where.stop - where.start > 1
    suspects = np.asarray(error.suspects, dtype=int)
    return isinstance(error, UnidentifiedError) or bool(len(suspects) and (in_vector & problem.proper)[suspects].all())


def _check_groups(structure: Structure) -> None:
    problem = structure.problem
    for name, index in structure.variables.items():
        effects = index[structure.effects[index]]
        for term, reads in zip(problem.terms, problem.reads, strict=True):
            if reads[effects].any() and structure.rows[effects].sum() >= _OF_GROUPS * term.copies.sum():
                check_group_sizes(term, structure.rows[effects], name)


def first_pilot(model: pm.Model, structure: Structure, settings: Settings) -> tuple[Pooling, Calibration]:
    """Return what a pilot run works on, and the calibration that it starts from."""
    assert settings.roles is not None
    problem = structure.problem.conditioned(settings.roles.shared)
    pooling = Pooling(problem, settings)
    found = pooling.approximate(problem.basis.working(structure.theta), 6, 0.25, surrogate=True, rays=structure.rays)
    if problem.has_plateau:
        with suppress(ConvergenceError):
            pooling.magnitude(own := pooling.average(found.theta[None]))
            found = own
    return pooling, Calibration.of(model, problem, pooling.magnitude(found), {})


def _without_pilot(model: pm.Model, problem: ModelProblem, settings: Settings, is_reference: bool) -> Calibrated:
    """Calibrate at the loss's minimum, or for a network that has none at its mode under the priors."""
    problem, found = problem.conditioned(), None
    try:
        found = sandwich(problem, settings)
    except (ConvergenceError, DataError):
        # With rows to spare, a pilot leaves only an empty cell to the prior, and calibrates the rest in full.
        is_crowded = settings.units.count(problem) <= UNITS_PER_PARAMETER * len(problem.space.start)
        prior = problem.penalty(use_prior=True)
        if not (prior and (is_crowded or is_reference) and priors_suffice(problem, settings)):
            raise
        source = "the mode under the priors"
        adjustment = penalised_adjustment(problem, settings, prior)
        settings = replace(settings, calibration=adjustment.method)
    else:
        check_estimate(problem, found.theta, found.unmeasured, found)
        adjustment, source = adjust(problem, found, settings.calibration), "the loss's minimum"
    check_covariance(problem, settings, found)
    attrs = posterior_attrs(problem.terms, settings, adjustment.rates, source)
    calibration = Calibration.of(model, problem, adjustment, attrs)
    return Calibrated(replace(calibration, reference=model if is_reference else None), problem)


def _with_pilot(model: pm.Model, structure: Structure, settings: Settings, seed: Any, progressbar: bool) -> Calibrated:
    assert settings.roles is not None
    _check_groups(structure)
    check_covariance(structure.problem, settings, None)
    pooling, first = first_pilot(model, structure, settings)
    # The mean of a discrete variable, or of one with a constraint, need not be a value that it can take.
    adjustment, start = run_pilot(model, pooling, first, seed, progressbar)
    problem = structure.problem.in_basis(first.basis)
    effects = structure.names_of(settings.roles.effects)
    attrs = posterior_attrs(problem.terms, settings, adjustment.rates, "a pilot run", effects)
    return Calibrated(replace(Calibration.of(model, problem, adjustment, attrs), start=start), problem)


def _by_route(
    model: pm.Model,
    problem: ModelProblem,
    statement: Statement,
    settings: Settings,
    is_asked: bool,
    pilot: Callable[[Structure, Settings], Calibrated],
) -> Calibrated:
    """Calibrate at the loss's minimum if it has one of its own, and otherwise by a `pilot` run."""
    # Chains on a bounded loss must start at the estimate, which the reference cannot give for the model's variables.
    if statement.reference is not None and not problem.has_plateau:
        with suppress(ConvergenceError):
            return _without_pilot(statement.reference, ModelProblem(statement.reference), settings, is_reference=True)
    structure, unplaced = Structure(problem, statement.effects), ()
    if not (problem.discrete.any() or structure.needs_priors):
        try:
            return _without_pilot(model, problem, settings, is_reference=False)
        except ConvergenceError as error:
            if not _priors_can_place(problem, error):
                raise
            unplaced = error.suspects
    roles = structure.roles(settings, unplaced)
    unstated = roles.effects[~structure.effects[roles.effects]]
    if len(unstated) and is_asked:
        report(
            "further effects",
            f"The loss cannot place {listing(structure.names_of(unstated))} without the priors, so they are taken for "
            "effects too. If they belong to a latent variable, add it to effects=.",
        )
    return pilot(structure, replace(settings, roles=roles))


def find_calibration(
    model: pm.Model,
    statement: Statement,
    method: str,
    cluster: Any,
    cov_type: str,
    effects: str | Sequence[str] | None,
    initvals: Mapping[Any, Any] | None,
    random_seed: Any,
    progressbar: bool,
    refusal: Exception | None = None,
) -> Calibrated:
    """Return a model's calibration, with the findings on the way. If it needs a pilot run, raise any `refusal`."""

    def pilot(structure: Structure, settings: Settings) -> Calibrated:
        if refusal is not None:
            raise refusal
        return _with_pilot(model, structure, settings, random_seed, progressbar)

    if effects is not None:
        statement = replace(statement, effects=_names(effects), reference=None)
    problem = ModelProblem(model, initvals)
    cluster = statement.units(statement.cluster if cluster is None else cluster)
    settings = Settings(True, method, cov_type, Units.of(cluster, problem))
    with gathered() as findings:
        found = _by_route(model, problem, statement, settings, effects is not None, pilot)
    attrs = with_findings(found.calibration.attrs | dict(statement.attrs), [*problem.findings, *findings])
    return found._replace(calibration=replace(found.calibration, attrs=attrs))


def _names(effects: Any) -> list[str]:
    if isinstance(effects, str | Variable):
        effects = [effects]
    if not isinstance(effects, Iterable):
        raise TypeError(f'effects must list the names of variables, as in ["z"], or be [] for none; got {effects!r}.')
    return [str(getattr(each, "name", each)) for each in effects]


def calibrate(
    model: pm.Model | None = None,
    *,
    method: str = "curvature",
    cluster: Any = None,
    cov_type: str = "HC0",
    effects: Sequence[str] | None = None,
    initvals: Mapping[Any, Any] | None = None,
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
    cluster, cov_type, initvals
        As in `fit_map`.
    effects : list of str, optional
        The free variables that are latent effects, such as the `z` of ``sd * z``; ``[]`` means none. They share one
        pooled rate, and the other parameters are calibrated one by one. By default they are guessed.
    random_seed, progressbar
        For the pilot run, which a model needs when the loss alone does not identify it (group effects).

    Returns
    -------
    pm.Model
        An ordinary model, for any sampler, that starts at the estimate. It holds its own copy of the data, and says
        that it is stale if they change, or if `pm.do` or `pm.observe` replaces a Deterministic that a term reads.
    """
    check_choice("method", method, ["curvature", "magnitude"])
    model = pm.modelcontext(model)
    statement = statement_of(model)
    with statement.checking(True):
        model = statement.completed or model
        found = find_calibration(
            model, statement, method, cluster, cov_type, effects, initvals, random_seed, progressbar
        )
    calibrated = calibrated_model(model, found.calibration)
    start_at(calibrated, found.calibration.own_start)
    return calibrated
