"""The parametric bootstrap of the paper, and the bootstrap of rows or clusters."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.densities.base import warn_if_approximate
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.errors import ConvergenceError, DataError, check_choice, check_count, interval_tails, report
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.labels import flatten
from pymc_scorematch.resampling.refitting import Refitter, refitter_of, run_all


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    fit : Fit
    kind : str
    failures : dict
        The reason why each failed replicate has no estimate, by its number.
    n_at_bound : int
        How many replicates have an estimate on the boundary of its range. They are kept.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> result = pms.bootstrap(fit, 20, random_seed=1)
    >>> result.replicates["beta"].shape, result.n_failed
    ((20, 2), 0)
    """

    fit: Fit
    kind: str
    failures: dict[int, str]
    n_at_bound: int
    _values: dict[str, np.ndarray]

    @property
    def replicates(self) -> xr.Dataset:
        """Every replicate's estimates, along the dimension `replicate`; NaN where it failed."""
        count = len(next(iter(self._values.values())))
        return self.fit._layout.dataset({name: v.copy() for name, v in self._values.items()}, replicate=range(count))

    @property
    def n_failed(self) -> int:
        """How many replicates have no estimate."""
        return len(self.failures)

    def summary(self, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95) -> Summary:
        """Return the estimates with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        var_names, ci_prob
            As in `Fit.summary`.

        Returns
        -------
        DataFrame
            The fit's `estimate`, the replicates' sd as `se`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
        >>> ratio = pms.bootstrap(fit, 50, random_seed=1).summary()["se"] / fit.summary()["se"]
        >>> print(ratio.between(0.5, 1.5).all())
        True
        """
        layout = self.fit._layout
        names = layout.select(self._values if var_names is None else var_names)
        absent = [name for name in names if name not in self._values]
        if absent:
            raise ValueError(f"Each replicate has other groups, so {absent[0]} has no bootstrap. See fit.summary.")
        values = np.hstack([self._values[name].reshape(len(self._values[name]), -1) for name in names])
        kept = np.delete(values, list(self.failures), axis=0)
        # A replicate on an edge may be infinite, as alpha is for Poisson counts.
        with np.errstate(invalid="ignore"):
            ends = np.quantile(kept, interval_tails(ci_prob), axis=0)
            se = np.where(np.isinf(kept).any(axis=0), np.inf, kept.std(axis=0, ddof=1))
        lower, upper = np.where(np.isnan(ends), np.quantile(kept, interval_tails(ci_prob), 0, method="higher"), ends)
        notes = [
            *(note for note in self.fit._record["notes"] if note != self.fit._record["covariance_note"]),
            f"Bootstrap: {self.kind}, {len(values)} replicates, {self.n_failed} failed, {self.n_at_bound} on a bound",
            f"Intervals: {100 * ci_prob:g}% percentile",
        ]
        columns = {"estimate": flatten(self.fit._record["values"], names), "se": se}
        return summary_table({**columns, "ci_lower": lower, "ci_upper": upper}, layout.labels(names), notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _replicate(fitted: Refitter, kind: str, seed: np.random.SeedSequence) -> np.ndarray | str:
    """Draw one data set and refit it. Return theta, or the reason for having none."""
    rng = np.random.default_rng(seed)
    if kind == "parametric":
        pairs = zip(fitted.problem.terms, fitted.new_laws(rng), strict=True)
        problem = fitted.problem.with_responses([law.draw(rng, (len(term.y),)) for term, law in pairs])
        units = fitted.units
    else:
        problem, units = fitted.units.resampled(fitted.problem, rng)
    try:
        return fitted.refit(problem, units)
    except (ConvergenceError, DataError) as error:
        return str(error)


def _check_parametric(fitted: Refitter) -> None:
    terms = fitted.problem.terms
    if any(not np.isin(term.copies, (0, 1)).all() for term in terms):
        raise ValueError(
            "A row of weight w stands for w independent responses, and the parametric bootstrap draws one per row. "
            'Use kind="rows", or repeat the rows.'
        )
    if fitted.units.cluster_count != fitted.group_count or len(fitted.problem.row_sets()) < len(terms):
        report(
            "ignored clusters",
            "The parametric bootstrap draws all responses independently, but for any group effects, so it ignores "
            'clusters and shared rows. Use kind="rows".',
        )
    if isinstance(fitted.units, Neighbours) and fitted.problem.density(0, fitted.theta).graph is None:
        fitted.units.check_independent("Without a field, the parametric bootstrap")
    for law in fitted.laws:
        warn_if_approximate(law)


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    kind: str = "parametric",
    executor: Executor | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Refit a model on simulated or resampled data sets, with the same loss, priors and calibration.

    Parameters
    ----------
    fit : Fit
    replicates : int
        How many data sets to draw and refit.
    kind : {"parametric", "rows"}
        ``"parametric"`` draws new responses, and new group effects, from the fitted model. ``"rows"``
        resamples the rows, or the clusters or groups if the fit has them, and does not assume that the model is right.
    executor : concurrent.futures.Executor, optional
        Where to run the replicates. A seed gives the same result on any executor.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Bootstrap
        Replicates that fail are counted, and bring a warning.

    References
    ----------
    Efron and Tibshirani (1993), "An Introduction to the Bootstrap", Chapman and Hall.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> result = pms.bootstrap(fit, 50, kind="rows", random_seed=1)  # use 1,000 in an analysis
    >>> result.summary("nu")[["ci_lower", "ci_upper"]].round(1)
        ci_lower  ci_upper
    nu       0.2       0.4
    """
    check_choice("kind", kind, ["parametric", "rows"])
    check_count("replicates", replicates, least=2)
    fitted = refitter_of(fit, "The bootstrap")
    if kind == "parametric":
        _check_parametric(fitted)
    else:
        fitted.units.check_independent("Resampling")
    # Each replicate has an independent seed, so the order in which they run changes nothing.
    seeds = np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2).tolist())
    results = run_all(partial(_replicate, fitted, kind), seeds.spawn(replicates), executor, "Bootstrap", progressbar)
    failures = {index: result for index, result in enumerate(results) if isinstance(result, str)}
    if failures:
        reason = Counter(failures.values()).most_common(1)[0][0]
        message = f"{len(failures)} of {replicates} bootstrap replicates failed"
        if replicates - len(failures) < 2:
            raise ConvergenceError(f"{message}. {reason}")
        report("failed replicates", f"{message}. The intervals rest on the others, and may be too narrow. {reason}")
    space = fitted.problem.space
    thetas = np.array([fitted.theta if isinstance(result, str) else result for result in results])
    values = space.stacked_variables(thetas)
    for value in values.values():
        value[list(failures)] = np.nan
    at_bound = np.delete(space.at_bound(thetas).any(axis=1), list(failures))
    return Bootstrap(fit, kind, failures, int(at_bound.sum()), values)
