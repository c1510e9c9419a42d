"""Calibrate a model's generalized posterior: at the loss's minimum, or by a short chain that finds a pooled rate."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_scorematch.calibration.adjustment import Adjustment, adjust, penalised_adjustment, priors_suffice
from pymc_scorematch.calibration.calibrated_model import Calibration, calibrated_model, set_constants
from pymc_scorematch.calibration.notes import posterior_attrs, with_findings
from pymc_scorematch.calibration.pooling import Averages, Pooling
from pymc_scorematch.checks.standard_errors import check_covariance, check_estimate, check_group_sizes, check_weights
from pymc_scorematch.compat import start_at
from pymc_scorematch.covariance.neighbours import dependence, dependence_in
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.display import progress
from pymc_scorematch.effects.roles import UNITS_PER_PARAMETER, Structure
from pymc_scorematch.engine.model import Coordinates, ModelProblem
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
from pymc_scorematch.symbolic.models import is_smooth
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.term import Statement, statement_of

# The rate changes after each round, from the draws that `_THIN` leaves. It is the mean over the last `_KEPT`.
ROUND, _THIN, _TUNING, _KEPT, _MOST = 30, 5, 10, 6, 40
# The log rate has settled if its earlier and later kept rounds differ by less, which moves an sd by 6%.
_SETTLED_LOG_RATE = 0.12

# Effects are those of groups if they are read by at least this share of the rows.
_OF_GROUPS = 0.5


class Rounds:
    """Iterates the rate to its fixed point, given the draws of one round after another."""

    def __init__(self, pooling: Pooling) -> None:
        self._pooling = pooling
        self._averages: deque[Averages] = deque(maxlen=_KEPT)
        self._draws: deque[np.ndarray] = deque(maxlen=_KEPT)
        self._log_rates: list[np.ndarray] = []

    def add(self, thetas: np.ndarray) -> Adjustment:
        """Take a round's draws of theta, and return the adjustment for the next."""
        self._draws.append(thetas[_THIN - 1 :: _THIN])
        self._averages.append(self._pooling.average(self._draws[-1]))
        adjustment = self._pooling.magnitude(self._averages[-1])
        self._log_rates.append(np.log(adjustment.rates))
        return adjustment

    @property
    def _has_settled(self) -> bool:
        if len(self._log_rates) < _TUNING + _KEPT:
            return False
        earlier, later = np.split(np.array(self._log_rates[-_KEPT:]), 2)
        return bool(np.abs(later.mean(axis=0) - earlier.mean(axis=0)).max() < _SETTLED_LOG_RATE)

    @property
    def are_over(self) -> bool:
        return self._has_settled or len(self._log_rates) == _MOST

    def result(self) -> Adjustment:
        """Return the calibration from the last rounds."""
        if not self._has_settled:
            report(
                "unsettled rate",
                "The learning rate was still changing at the end of the pilot run, so intervals may not cover. The "
                "model probably has too many parameters for its rows: give its effects tighter priors, or fewer "
                "levels.",
            )
        mean = Averages(*(np.mean(each, axis=0) for each in zip(*self._averages, strict=True)))
        return self._pooling.adjustment(mean, np.vstack(self._draws))


class _Over(Exception):
    """Ends the pilot chain."""


def run_pilot(
    model: pm.Model, pooling: Pooling, first: Calibration, random_seed: Any, progressbar: bool
) -> tuple[Adjustment, dict[str, np.ndarray]]:
    """Return the adjustment that a chain settles on, and the free variables where that chain ends."""
    pilot, rounds = calibrated_model(model, first), Rounds(pooling)
    theta = Coordinates(pilot).theta_of_variables(first.basis.natural(first.adjustment.centre))
    read = program_of(pilot.value_vars, pilot.replace_rvs_by_values([theta, *pilot.free_RVs]))
    visited: list[list[np.ndarray]] = []

    def after_draw(trace: Any, draw: Any) -> None:
        visited.append(read(*(draw.point[variable.name].copy() for variable in pilot.value_vars)))
        # The first round only leaves the start behind.
        if len(visited) % ROUND or len(visited) == ROUND:
            return
        natural = np.array([values[0] for values in visited[-ROUND:]], dtype=float)
        set_constants(pilot, replace(first, adjustment=rounds.add(first.basis.working(natural.T).T)))
        if rounds.are_over:
            raise _Over

    nuts = {"nuts": {"max_treedepth": 8, "early_max_treedepth": 6}} if is_smooth(pilot) else {}
    with progress("Calibrating", None, progressbar), suppress(_Over):
        pm.sample(
            draws=1,
            tune=ROUND * (_MOST + 1),
            chains=1,
            cores=1,
            model=pilot,
            init="adapt_diag",
            initvals=first.start,
            var_names=[pilot.free_RVs[0].name],
            callback=after_draw,
            random_seed=random_seed,
            quiet=True,
            **nuts,
        )
    if not rounds.are_over:
        raise KeyboardInterrupt  # PyMC takes the user's interruption for the end of a run.
    return rounds.result(), {rv.name: np.asarray(x) for rv, x in zip(pilot.free_RVs, visited[-1][1:], strict=True)}


class Calibrated(NamedTuple):
    """A calibration, and the problem in its working coordinates."""

    calibration: Calibration
    problem: ModelProblem


def _priors_can_identify(problem: ModelProblem, error: ConvergenceError) -> bool:
    """Say whether the loss fails only to identify entries of vectors with proper priors, such as a rare level's."""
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
    if check_weights(problem):
        check_covariance(problem, settings, found)
    attrs = posterior_attrs(problem.terms, settings, adjustment.rates, source)
    calibration = Calibration.of(model, problem, adjustment, attrs)
    return Calibrated(replace(calibration, reference=model if is_reference else None), problem)


def _with_pilot(model: pm.Model, structure: Structure, settings: Settings, seed: Any, progressbar: bool) -> Calibrated:
    assert settings.roles is not None
    _check_groups(structure)
    if check_weights(structure.problem):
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
    structure, unidentified = Structure(problem, statement.effects), ()
    if not (problem.discrete.any() or structure.needs_priors):
        try:
            return _without_pilot(model, problem, settings, is_reference=False)
        except ConvergenceError as error:
            if not _priors_can_identify(problem, error):
                raise
            unidentified = error.suspects
    roles = structure.roles(settings, unidentified)
    unstated = roles.effects[~structure.effects[roles.effects]]
    if len(unstated) and is_asked:
        report(
            "further effects",
            f"The loss cannot identify {listing(structure.names_of(unstated))} without the priors, so they are taken "
            "for effects too. If they belong to a latent variable, add it to effects=.",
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
    cluster = statement.units(dependence_in(model, statement, cluster))
    settings = Settings(True, method, cov_type, Units.of(cluster, problem))
    with gathered() as findings:
        found = _by_route(model, problem, statement, settings, effects is not None, pilot)
    attrs = with_findings(found.calibration.attrs | dict(statement.attrs), [*problem.findings, *findings])
    return found._replace(calibration=replace(found.calibration, attrs=attrs, units=settings.units))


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
    neighbours: Any = None,
    cov_type: str = "HC0",
    effects: Sequence[str] | None = None,
    initvals: Mapping[Any, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pm.Model:
    """Return a copy of a model whose posterior covariance matches the sandwich covariance.

    Only score-matching terms change. Priors and ordinary observed variables keep their weight.

    Parameters
    ----------
    model : pm.Model, optional
        It is left untouched.
    method : {"curvature", "magnitude"}
        ``"magnitude"`` multiplies the loss by one learning rate, so posterior variances are right only on average.
        ``"curvature"`` also rescales the parameters about the estimate, so that each variance is right.
    cluster, neighbours, cov_type, initvals
        As in `fit_map`.
    effects : list of str, optional
        The free variables that are latent effects, such as the `z` of ``sd * z``; ``[]`` means none. They share one
        learning rate, and only the other parameters are rescaled. By default they are inferred from the model.
    random_seed, progressbar
        For the short pilot chain, which a model needs when the loss alone does not identify it (group effects).

    Returns
    -------
    pm.Model
        An ordinary model, for any sampler, that starts at the estimate. It holds its own copy of the data, and reports
        that its calibration is out of date if they change, or if `pm.do` or `pm.observe` replaces a Deterministic that
        a term reads.

    References
    ----------
    Ribatet, Cooley and Davison (2012), "Bayesian Inference from Composite Likelihoods, with an Application to Spatial
    Extremes", Statistica Sinica 22.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> with pm.Model() as model:
    ...     density = pms.MeanCMP(pm.Normal("log_mu", 0, 2), nu=pm.HalfNormal("nu", 2))
    ...     term = pms.score_matching("art", density, observed=students["art"], loss="efficient")
    >>> calibrated = pms.calibrate(model)  # for pm.sample, or any other sampler
    >>> [rv.name for rv in calibrated.free_RVs]
    ['log_mu', 'nu']
    """
    check_choice("method", method, ["curvature", "magnitude"])
    model = pm.modelcontext(model)
    statement, cluster = statement_of(model), dependence(cluster, neighbours)
    with statement.checking(True):
        model = statement.completed or model
        found = find_calibration(
            model, statement, method, cluster, cov_type, effects, initvals, random_seed, progressbar
        )
    calibrated = calibrated_model(model, found.calibration)
    start_at(calibrated, found.calibration.own_start)
    return calibrated
