"""`Fit`: the estimates, their tables and tests, and the plain record that a pickle stores."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pymc_scorematch.calibration.notes import POSTERIOR_FORMAT, describe_calibration, describe_meat, describe_terms
from pymc_scorematch.compat import from_groups
from pymc_scorematch.covariance.sandwich import Settings, describe_reference, quantile, tail
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import (
    NOTE_PREFIX,
    BoundaryWarning,
    Finding,
    as_notes,
    check_count,
    interval_tails,
    listing,
    report,
)
from pymc_scorematch.fitting.estimate import Estimate
from pymc_scorematch.fitting.hypotheses import (
    Hypothesis,
    WaldTest,
    effective_units,
    hotelling,
    parse,
    spelt,
    true_level,
    wald,
)
from pymc_scorematch.labels import Layout, flatten
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.storage.source import Making, Origin, pack, unpack, unpack_format_1

_SHOWN = 10

FORMAT_VERSION = 2
# A log likelihood this near its maximum gives the same AIC to two decimals.
_SHORTFALL = 0.005
# A standard error this small beside its estimate is the rounding error of a constant.
NO_ERROR = 1e-14
# A joint test of more equations than this is checked for a noisy covariance. It takes Hotelling's T2 with fewer than so
# many clusters for each, or if a test at 5% would reject more often than these shares: under HC3, and otherwise.
_FEW_EQUATIONS, _CLUSTERS_PER_EQUATION = 2, 10
_HC3_LEVEL, _TRUE_LEVEL = 0.2, 0.08


def partial_correlations(tau: np.ndarray) -> np.ndarray:
    """Return those of a precision matrix, pair by pair."""
    scale = np.sqrt(np.diag(tau))
    return -(tau / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]


def strongest_edges(record: Mapping[str, Any]) -> Summary | None:
    """Return the largest edges in the record of a regression's fit, if it is a network of five responses or more."""
    coords = record["coords"]
    pairs = list(coords.get("pair", [f"{a}:{b}" for a, b in combinations(coords.get("response", ()), 2)]))
    if "formula" not in record["attrs"] or len(pairs) < _SHOWN:
        return None
    values = record["values"]
    if "interaction" in values:
        what = "interactions" + "".join(f" ({name})" for name in coords.get("edge_coef", ())[:1])
        estimate = values["interaction"].reshape(len(pairs), -1)[:, 0]
        root = record["roots"]["interaction"][:: values["interaction"].size // len(pairs)]
    elif np.ndim(values.get("tau")) == 2:
        what = "partial correlations"
        tau = values["tau"]
        estimate = partial_correlations(tau)
        # A complex step gives the derivative in each direction of the root.
        moves = record["roots"]["tau"].T.reshape(-1, *tau.shape)
        root = np.transpose([partial_correlations(tau + 1e-20j * move).imag * 1e20 for move in moves])
    else:
        return None
    # The edges of a mixed network are in different units.
    se, is_mixed = np.linalg.norm(root, axis=1), "nodes" in record["attrs"]
    shown = np.argsort(-np.abs(estimate) / (se if is_mixed else 1))[:_SHOWN]
    se = se[shown]
    margin = quantile(record.get("df", np.inf), 0.975) * se
    estimate = estimate[shown]
    notes = [
        *record["notes"],
        f"The {_SHOWN} {'clearest' if is_mixed else 'largest'} of {len(pairs)} {what}, with 95% intervals that are "
        "each on their own",
        "Regression.network tests all pairs, and summary() lists every parameter",
    ]
    columns = {"estimate": estimate, "se": se, "ci_lower": estimate - margin, "ci_upper": estimate + margin}
    return summary_table(columns, [pairs[index] for index in shown], notes)


def _likelihood(problem: Problem, found: Estimate) -> dict[str, float] | None:
    """Return the log likelihood at the estimate, its AIC, and how far priors keep it below its maximum."""
    if not all(term.loss.is_likelihood and term.sampling is None for term in problem.terms):
        return None
    loss, others = TotalLoss(problem, np.ones(len(problem.terms))), problem.penalty(use_prior=False)

    def at(theta: np.ndarray) -> float:
        return -loss.value(theta) - (0 if others is None else others.value(theta))

    value, centre = at(found.theta), found.adjustment.centre
    count = len(problem.in_loss if others is None else found.theta)
    shortfall = 0.0 if np.array_equal(centre, found.theta) else at(centre) - value
    return {"value": value, "aic": 2 * (count - value), "shortfall": shortfall}


class Fit:
    """Estimates with sandwich standard errors, from `fit_map` or `Regression.fit`.

    A fit keeps the data that it was made from, and can be pickled. Its estimates, summary and tests can be loaded even
    under a version of PyMC that cannot load its model.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> print(f"{fit.params.nu:.2f} ({fit.se.nu:.2f})")
    0.30 (0.06)
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        found: Estimate,
        attrs: Mapping[str, str],
        origin: Origin,
        likelihood: dict[str, float] | None = None,
        calibration_note: str | None = None,
    ) -> None:
        space, adjustment = problem.space, found.adjustment
        if calibration_note is None and problem.penalty(settings.use_prior) is not None:
            calibration_note = describe_calibration(adjustment.method, adjustment.rates)
        priors = "with" if settings.use_prior else "without"
        covariance_note = f"Covariance: sandwich ({describe_meat(settings)}), {priors} priors"
        at_bound = tuple(space.labels[i] for i in np.flatnonzero(space.at_bound(found.theta)))
        notes = [
            *(f"{key.capitalize()}: {value}" for key, value in attrs.items() if key != "fingerprint"),
            *describe_terms(problem.terms),
            covariance_note,
            calibration_note or "Calibration: none needed",
        ]
        likelihood = likelihood or _likelihood(problem, found)
        if likelihood:
            aic = "" if likelihood["shortfall"] > _SHORTFALL else f", AIC {likelihood['aic']:.2f}"
            notes.append(f"Log likelihood: {likelihood['value']:.2f}{aic}")
        record = {
            "format": FORMAT_VERSION,
            "values": space.variables(found.theta),
            "roots": space.push(found.theta, found.root),
            "dims": space.layout.dims,
            "coords": space.layout.coords,
            "free": space.free,
            "theta": space.natural(found.theta),
            "theta_root": space.natural(found.root),
            "at_bound": at_bound,
            "calibration": adjustment.method,
            "learning_rates": {
                term.name: float(rate) for term, rate in zip(problem.terms, adjustment.rates, strict=True)
            },
            "cov_type": settings.cov_type,
            "clusters": settings.units.cluster_count,
            "likelihood": likelihood,
            "df": settings.degrees_of_freedom(problem),
            "notes": notes,
            "covariance_note": covariance_note,
            "attrs": dict(attrs),
        }
        self.__dict__.update(_record=record, _source=Making(problem, settings, origin))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A Fit cannot be changed.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self._record, "source": self._packed_source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT_VERSION:
            raise ValueError(f"This fit was stored in format {state['format']}. Upgrade pymc_scorematch to open it.")
        record = {key: value for key, value in state.items() if key != "source"}
        if "theta_root" not in record:
            record["theta_root"] = Spectrum(record["theta_cov"]).root()
        if "covariance_note" not in record:
            record["covariance_note"] = next((note for note in record["notes"] if note.startswith("Covariance")), None)
        if "findings" not in record:
            warnings = [note for note in record["notes"] if note.startswith(NOTE_PREFIX)]
            record["findings"] = [("unclassified", note.removeprefix(NOTE_PREFIX)) for note in warnings]
        self.__dict__.update(_record=record, _packed_source=state["source"])

    _has_row_gradients = True
    _record: dict[str, Any]

    def _keep(self, findings: Sequence[Finding]) -> None:
        """Record what was found on the way to this fit, after what was found when its terms were built."""
        found = list(dict.fromkeys([*self._source.problem.findings, *findings]))
        self._record["findings"] = [(finding.kind, finding.message) for finding in found]
        self._record["notes"] += as_notes(found)

    @cached_property
    def _packed_source(self) -> bytes:
        return pack(self._source)

    @cached_property
    def _source(self) -> Making:
        try:
            read = unpack_format_1 if self._record["format"] == 1 else unpack
            problem, settings, origin = read(self._packed_source)
        except Exception as error:
            raise RuntimeError(
                "The model stored in this fit cannot be loaded with these versions of Python and PyMC. Its estimates, "
                "summary and tests still work; for anything else, fit again or use the environment that stored it."
            ) from error
        return Making(problem.conditioned(None if settings.roles is None else settings.roles.shared), settings, origin)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._record["dims"], self._record["coords"])

    def _root(self, names: Sequence[str]) -> np.ndarray:
        return np.vstack([self._record["roots"][name] for name in names])

    def _own_sd(self, name: str) -> np.ndarray | float:
        """Return the sd that a variable's entries have independently, beside their root. Only effects have one."""
        return 0.0

    def _se(self, names: Sequence[str]) -> np.ndarray:
        return np.concatenate([np.hypot(np.linalg.norm(self._root([n]), axis=1), self._own_sd(n)) for n in names])

    def _draws_at(self, thetas: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self._source.problem.in_basis(Basis()).space.stacked_variables(thetas)

    def _fitted_density(self, term: int, rng: np.random.Generator) -> BaseDensity:
        problem, _, theta = source_of(self)
        return problem.density(term, theta)

    @property
    def params(self) -> xr.Dataset:
        """The estimates of the free variables and the Deterministics, on the untransformed scale."""
        return self._layout.dataset({name: value.copy() for name, value in self._record["values"].items()})

    @property
    def se(self) -> xr.Dataset:
        """The standard errors of `params`; for a transformed or derived variable, by the delta method."""
        return self._layout.dataset({n: self._se([n]).reshape(self._layout.shape(n)) for n in self._record["roots"]})

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the free variables, labelled as in `summary`."""
        return self.covariance(self._record["free"])

    def covariance(self, var_names: str | Sequence[str]) -> pd.DataFrame:
        """Return the covariance of any variables, Deterministics included.

        Parameters
        ----------
        var_names : str or list of str

        Returns
        -------
        DataFrame
            Labelled as in `summary`.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> fit = pms.Regression("art ~ fem", students, "cmp_mean").fit()
        >>> fit.covariance("beta").round(3)
                            beta[Intercept]  beta[fem[T.Women]]
        beta[Intercept]               0.002              -0.002
        beta[fem[T.Women]]           -0.002               0.005
        """
        names = self._layout.select(var_names)
        root, labels = self._root(names), self._layout.labels(names)
        matrix = root @ root.T
        np.fill_diagonal(matrix, self._se(names) ** 2)
        return pd.DataFrame(matrix, index=labels, columns=labels)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The reasons to doubt this fit, each with a `kind` and a `message`. Each came as a warning too."""
        return tuple(Finding(*each) for each in self._record["findings"])

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The labels of the estimates that lie on the boundary of their range."""
        return self._record["at_bound"]

    @property
    def losses(self) -> dict[str, Loss]:
        """Each term's loss with its defaults filled in, ready to be passed back as ``loss=``."""
        return {term.name: term.loss.with_row_data([]) for term in self._source.problem.terms}

    @property
    def calibration(self) -> str | None:
        """How the loss was weighed against the priors; None if it was not calibrated, or was minimised alone."""
        return self._record["calibration"]

    @property
    def learning_rates(self) -> dict[str, float]:
        """The factor on each term's loss."""
        return dict(self._record["learning_rates"])

    @property
    def cov_type(self) -> str:
        """``"HC0"``, ``"HC1"`` or ``"HC3"``."""
        return self._record["cov_type"]

    @property
    def df(self) -> float:
        """The degrees of freedom of the t intervals and F tests under HC3; otherwise infinite."""
        return self._record.get("df", np.inf)

    @property
    def log_likelihood(self) -> float:
        """The log likelihood at the estimate, with rows counted by their weights. It needs ``loss="likelihood"``."""
        if self._record.get("likelihood") is None:
            raise AttributeError(
                'Only a fit with loss="likelihood" has a log likelihood and an AIC: score matching has neither, '
                "nor has a fit with sampling weights. Refit with it, or "
                'compare fits by cross_validate(fits, score="log").'
            )
        return self._record["likelihood"]["value"]

    @property
    def aic(self) -> float:
        """Twice the number of parameters less twice `log_likelihood`. Parameters on a boundary are counted."""
        value, likelihood = self.log_likelihood, self._record["likelihood"]
        if likelihood["shortfall"] > _SHORTFALL:
            report(
                "penalised likelihood",
                f"Priors hold the log likelihood at {value:.2f}, {likelihood['shortfall']:.2g} below the maximum on "
                "which AIC rests. Fit with use_prior=False.",
            )
        return likelihood["aic"]

    def summary(self, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95) -> Summary:
        """Return the table of estimates, which prints with notes on the loss, covariance and calibration.

        Parameters
        ----------
        var_names : str or list of str, optional
            By default all variables.
        ci_prob : float
            The level of the intervals.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `z`, `p_value`, `ci_lower` and `ci_upper`. The tests are against 0. Under HC3 the
            statistic follows Student's t, so the column `z` prints as `t`.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
        >>> fit.summary("beta", ci_prob=0.9)[["estimate", "ci_lower", "ci_upper"]].round(3)
                         estimate  ci_lower  ci_upper
        beta[Intercept]     0.247     0.166     0.329
        beta[ment]          0.027     0.021     0.033
        """
        names = self._layout.select(self._record["dims"] if var_names is None else var_names)
        value, se = flatten(self._record["values"], names), self._se(names)
        z = value / np.where(se > NO_ERROR * np.abs(value), se, np.nan)
        ends, note = self._intervals(value, se, ci_prob)
        columns = {"estimate": value, "se": se, "z": z, "p_value": 2 * tail(self.df, z), **ends}
        table = summary_table(columns, self._layout.labels(names), [*self._record["notes"], note])
        table.attrs["statistic"] = "t" if np.isfinite(self.df) else "z"
        return table

    def _intervals(self, value: np.ndarray, se: np.ndarray, ci_prob: float) -> tuple[dict[str, np.ndarray], str]:
        margin = quantile(self.df, interval_tails(ci_prob)[1]) * se
        note = f"Intervals: {100 * ci_prob:g}% Wald{describe_reference(self.df)}"
        return {"ci_lower": value - margin, "ci_upper": value + margin}, note

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def _shown(self) -> Summary:
        digest = strongest_edges(self._record)
        return self.summary() if digest is None else digest

    def wald_test(self, hypothesis: Hypothesis, *, ci_prob: float = 0.95) -> WaldTest:
        """Test linear equations in the rows of `summary`, jointly, and estimate each one's linear combination.

        With three or more equations and few clusters or rows, the reference distribution is Hotelling's T2.

        Parameters
        ----------
        hypothesis : str, list of str or dict
            Such as ``"nu = 1"``, ``"beta[a] = beta[b], nu = 1"`` or ``{"nu": 1}``.
        ci_prob : float
            The level of the intervals in the test's `estimates`, which are not simultaneous.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> fit = pms.Regression("art ~ fem + kid5", students, "cmp_mean").fit()
        >>> test = fit.wald_test("beta[fem[T.Women]] = 0, beta[kid5] = 0")
        >>> test.df, round(test.p_value, 3)
        (2, 0.001)
        """
        names = list(self._record["dims"])
        labels = self._layout.labels(names)
        text, used, matrix, wanted = parse(hypothesis, labels)
        if self.at_bound:
            report(
                "edge",
                f"{listing(self.at_bound)} lies on the edge of its range, so this p-value is rough.",
                BoundaryWarning,
            )
        value, root = matrix @ flatten(self._record["values"], names)[used], matrix @ self._root(names)[used]
        test = self._allowing_for_few_units(wald(text, value - wanted, root, self.df), matrix, used)
        se = np.linalg.norm(root, axis=1)
        ends, note = self._intervals(value, se, ci_prob)
        index = [spelt(factors, [labels[place] for place in used]) for factors in matrix]
        return replace(test, estimates=summary_table({"estimate": value, "se": se, **ends}, index, [note]))

    def _allowing_for_few_units(self, test: WaldTest, matrix: np.ndarray, used: list[int]) -> WaldTest:
        if test.df <= _FEW_EQUATIONS:
            return test
        clusters = self._record.get("clusters") or np.inf
        if _CLUSTERS_PER_EQUATION * test.df > clusters > test.df:
            return hotelling(test, clusters)
        units = min(clusters, self._effective_units(matrix, used))
        if np.isinf(units) or true_level(test.df, units) <= (_HC3_LEVEL if self.cov_type == "HC3" else _TRUE_LEVEL):
            return test
        noun = "rows" if np.isinf(clusters) else "clusters"
        report(
            "few units",
            f"The {test.df} equations rest in effect on only {units:.0f} {noun}. The p-value allows for that by "
            "Hotelling's T2, so the test has little power. Test fewer, or for networks use compare_networks.",
        )
        return hotelling(test, units)

    def _effective_units(self, matrix: np.ndarray, used: list[int]) -> float:
        """Return how many units some equations in the `used` rows of the summary rest on, if that can be known."""
        try:
            problem, settings, theta = source_of(self)
        except RuntimeError:
            return np.inf  # The tests of a stored fit outlive its model.
        units = settings.units.count(problem)
        if not self._has_row_gradients:
            return units
        slopes = problem.space.push(theta, np.eye(len(theta)))
        directions = (matrix @ np.vstack([slopes[name] for name in self._record["dims"]])[used]).T
        return min(units, effective_units(problem, theta, settings.units, directions))

    def to_arviz(self, draws: int = 1000, *, chains: int = 4, random_seed: Any = None) -> Any:
        """Return independent draws from the normal approximation, as ArviZ's container.

        The approximation is truncated at the parameters' bounds, so every draw is a valid value.

        Parameters
        ----------
        draws, chains : int
            The draws in each chain, and the number of chains.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        InferenceData or DataTree

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
        >>> fit.to_arviz(500, random_seed=1).posterior["beta"].shape
        (4, 500, 2)
        """
        check_count("draws", draws)
        check_count("chains", chains)
        problem, rng = self._source.problem.in_basis(Basis()), np.random.default_rng(random_seed)
        thetas = problem.space.normal_draws(self._record["theta"], self._record["theta_root"], chains * draws, rng)
        values = {n: v.reshape(chains, draws, *v.shape[1:]) for n, v in self._draws_at(thetas, rng).items()}
        posterior = self._layout.as_in_pymc().dataset(values, chain=range(chains), draw=range(draws))
        posterior.attrs.update(self._record["attrs"], inference_method="sandwich approximation")
        posterior.attrs.update(scorematch_format=POSTERIOR_FORMAT, notes="\n".join(self._record["notes"]))
        return from_groups({"posterior": posterior})


def source_of(fit: Fit) -> tuple[Problem, Settings, np.ndarray]:
    """Return what a fit was made from, and its theta in the problem's working coordinates."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, from fit_map or Regression.fit; got {type(fit).__name__}.")
    problem, settings, _ = fit._source
    return problem, settings, problem.basis.working(fit._record["theta"])
