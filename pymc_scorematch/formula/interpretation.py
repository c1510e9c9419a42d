"""What a `Regression` reads from one of its fits or posteriors: predictions, means, contrasts, tests and networks."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.display import Summary, progress, summary_table
from pymc_scorematch.engine.problem import Expansion, Problem
from pymc_scorematch.errors import check_choice, check_count, gathered
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.formula.group_prediction import GroupPredictions, choose
from pymc_scorematch.formula.means import contrasts_table, grid_of, means_table
from pymc_scorematch.formula.prediction import KINDS, MONTE_CARLO_DRAWS, Predictions
from pymc_scorematch.labels import Layout
from pymc_scorematch.networks.comparison import NetworkTest, equal_networks
from pymc_scorematch.networks.evidence import Network, selected
from pymc_scorematch.networks.predictability import predictability_table
from pymc_scorematch.networks.table import as_network, network_table
from pymc_scorematch.numerics.threads import quiet_blas
from pymc_scorematch.posterior.uncertainty import Uncertainty, doubts_of, joint_test
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.fields import FieldFamily
from pymc_scorematch.predictors.groups import Grouped
from pymc_scorematch.predictors.networks import GraphFamily
from pymc_scorematch.resampling.refitting import refitter_of


class Interpretation(ABC):
    """The methods of `Regression` that take a result."""

    _rows: Rows
    _family: BaseFamily
    _grouped: Grouped | None
    _layout: Layout

    @abstractmethod
    def _source_of(self, result: Any) -> "Interpretation":
        """Return the regression that gave a result."""

    @abstractmethod
    def _at_estimate(self, fit: Fit) -> tuple[Problem, Settings, np.ndarray, Expansion]:
        """Return the family's own problem, a fit's settings and estimate, and the loss there."""

    @abstractmethod
    def _fit_like(self, result: Any) -> Fit:
        """Return a fit itself, or for a posterior the fit with the same priors and clusters."""

    def _predictions(
        self,
        result: Any,
        new_data: Any,
        offset: Any,
        draws: int | None,
        seed: Any,
        groups: Any,
        averaged: bool = False,
        kind: str = "mean",
        named: Collection[str] = (),
    ) -> Predictions:
        """Return some rows to predict. Unless `groups` says otherwise, groups whose columns are `named` are seen."""
        check_count("draws", 1 if draws is None else draws)
        source = self._source_of(result)
        rows, family, grouped = source._rows, source._family, source._grouped
        if isinstance(family, FieldFamily) and new_data is not None:
            raise ValueError("New rows have no neighbours in this field. Predict its own sites, or use means.")
        uncertainty = Uncertainty.of(result, source._layout, (grouped or family).free, draws)
        frame, values, index = rows.to_predict(new_data, offset, averaged)
        common = family, rows, frame, values, index, uncertainty, np.random.default_rng(seed)
        # Fewer draws of a posterior are asked for to save time, and are no reason for rougher means.
        simulations = max(draws or MONTE_CARLO_DRAWS, 1 if isinstance(result, Fit) else MONTE_CARLO_DRAWS)
        if grouped is None:
            if groups is not None:
                raise ValueError("groups is for a formula with a group term, such as (1 | g). Leave it out.")
            return Predictions(*common, kind=kind, simulations=simulations)
        # Among the regression's own rows, those of weight 0 may be in new groups.
        default = "average" if averaged else "seen_or_new" if new_data is None else "seen"
        # The effects reach the zero model only through a size bias.
        is_fixed = kind == "extra_zero" and family.size_bias is None
        defaults = ["seen" if set(each.columns) <= set(named) else default for each in grouped.effects]
        choices = choose(groups, grouped.effects, ["typical"] * len(defaults) if is_fixed else defaults)
        fit = result if isinstance(result, Fit) else None
        return GroupPredictions(*common, grouped.effects, choices, fit, kind=kind)

    def predict(
        self,
        result: Any,
        new_data: Any = None,
        *,
        kind: str = "mean",
        groups: str | Mapping[str, str] | None = None,
        ci_prob: float = 0.95,
        offset: Any = None,
        draws: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Summary | np.ndarray:
        """Predict the fitted rows, or new ones.

        Parameters
        ----------
        result : Fit, InferenceData or DataTree
        new_data : frame, optional
            Factor levels and transforms such as ``scale(x)`` are those of the fitted rows.
        kind : {"mean", "linear", "draws", "zero", "extra_zero", "conditional", "direction"} or a parameter
            The mean of the recorded response (after truncation and size bias), the linear predictor with its
            offset, or new responses. Draws from a `Fit` hold the parameters at the estimate; pass
            ``fit.to_arviz()`` to include their uncertainty. For counts, ``"zero"`` is the probability of a zero,
            ``"extra_zero"`` that of the zero-inflation or hurdle part alone, and ``"conditional"`` the mean of the
            count part, which with a hurdle is that of the positive counts. An angle's mean is its mean direction, and
            ``"direction"`` is a mean vector scaled to length 1. Any parameter after the first can be named, as in
            ``"kappa"``.
        groups : {"seen", "new", "seen_or_new", "average", "typical"} or dict, optional
            ``"seen"``, the default, uses the effect of each row's group, and refuses an unknown label. ``"new"``
            predicts a new group, so the interval includes the variation between groups. ``"seen_or_new"`` does that
            only for unknown labels. ``"average"`` is the mean over all groups, and ``"typical"`` sets the effect to 0.
            A dict gives a choice for each grouping.
        ci_prob : float
            The level of the intervals.
        offset : column name or array, optional
            The new rows' offset, if it is not in the column that the regression names.
        draws : int, optional
            From a posterior, how many draws of each chain to use (all by default). From a fit, how many
            responses to draw for each row (1,000 by default), also where the means of several responses are simulated.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool

        Returns
        -------
        DataFrame or numpy.ndarray
            `estimate`, `se`, `ci_lower` and `ci_upper` for each row and response: by the delta method from a
            fit, and from a posterior its median and quantiles. Draws have shape (draws, n) or (draws, n, d).

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean")
        >>> reg.predict(reg.fit(), pd.DataFrame({"fem": "Women", "ment": [0, 20]}))[["estimate", "se"]].round(2)
           estimate    se
        0      1.20  0.07
        1      2.01  0.13
        """
        check_choice("kind", kind, [*KINDS, *self._family.parameters, "draws"])
        expected = "mean" if kind == "draws" else kind
        predictions = self._predictions(result, new_data, offset, draws, random_seed, groups, kind=expected)
        if kind == "draws":
            return predictions.draws(draws or 1000, progressbar)
        with progress("Predicting", None, progressbar):
            return predictions.mean(ci_prob)

    def marginal_effects(
        self,
        result: Any,
        columns: str | Sequence[str] | None = None,
        *,
        kind: str = "mean",
        new_data: Any = None,
        groups: str | Mapping[str, str] | None = None,
        ci_prob: float = 0.95,
        offset: Any = None,
        draws: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Summary:
        """Return the average effect of each covariate on the mean response, in the data's own units.

        For a numeric column that is the derivative of the mean, through every term and formula in which it appears. For
        a factor, or a column of 0 and 1, it is the change from the first level to each other one. The average uses the
        `weights`, also in new rows that have their column.

        Parameters
        ----------
        columns : str or list of str, optional
            By default all covariates.
        result, kind, new_data, groups, ci_prob, offset, draws, random_seed, progressbar
            As in `predict`, but `groups` is ``"average"`` by default, and `kind` cannot be ``"draws"``.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower` and `ci_upper` for each effect.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean")
        >>> reg.marginal_effects(reg.fit())[["estimate", "se"]].round(3)
                          estimate     se
        fem: Women - Men    -0.227  0.116
        ment                 0.044  0.006
        """
        predictions = self._predictions(result, new_data, offset, draws, random_seed, groups, averaged=True, kind=kind)
        with progress("Averaging", None, progressbar):
            return predictions.marginal_effects(columns, ci_prob)

    def means(
        self,
        result: Any,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        kind: str = "mean",
        *,
        new_data: Any = None,
        groups: str | Mapping[str, str] | None = None,
        ci_prob: float = 0.95,
        offset: Any = None,
        draws: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Summary:
        """Return the prediction averaged over the rows, after setting some columns to the same value in all of them.

        Parameters
        ----------
        result : Fit, InferenceData or DataTree
        by : str or list of str, optional
            Columns that are set to each of their levels in turn.
        at : dict, optional
            A value, or a list of values, for each further column. ``{"log_days": 0}`` sets an offset of that name.
        kind, new_data, groups, ci_prob, offset, draws, random_seed, progressbar
            As in `marginal_effects`. If `by` or `at` names a grouping factor, each group's own effect is used.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower` and `ci_upper`, indexed by the values that were set. The intervals take the
            rows' other covariates as fixed.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean")
        >>> reg.means(reg.fit(), by="fem", at={"ment": 10})[["estimate", "se"]].round(2)
                    estimate    se
        fem   ment
        Men   10        1.78  0.08
        Women 10        1.55  0.08
        """
        grid = grid_of(self._source_of(result)._rows, by, at)
        predictions = self._predictions(result, new_data, offset, draws, random_seed, groups, True, kind, grid)
        with progress("Averaging", None, progressbar):
            return means_table(predictions, grid, ci_prob)

    def contrasts(
        self,
        result: Any,
        column: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        between: str = "pairs",
        scale: str = "difference",
        adjust: str = "holm",
        *,
        kind: str = "mean",
        new_data: Any = None,
        groups: str | Mapping[str, str] | None = None,
        ci_prob: float = 0.95,
        offset: Any = None,
        draws: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Summary:
        """Compare the `means` at the levels of one column.

        Parameters
        ----------
        result : Fit, InferenceData or DataTree
        column : str
            All its levels are compared, or the values that `at` lists for it, in that order.
        by, at
            As in `means`. The comparisons are made again at each of these values.
        between : {"pairs", "reference", "sequential"}
            Each level against each earlier one, against the first, or against the one before it.
        scale : {"difference", "ratio"}
            A fit's interval for a ratio is symmetric in the log, and its p-value tests the log against 0.
        adjust : {"holm", "fdr"}
            The adjustment in `p_adjusted`: Holm's for the familywise error rate, or Benjamini and Hochberg's for the
            false discovery rate.
        kind, new_data, groups, ci_prob, offset, draws, random_seed, progressbar
            As in `means`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower`, `ci_upper`, `p_value` and `p_adjusted`, in rows such as ``"b - a"`` or
            ``"b / a"``. The values of `by` and `at` are further levels of the index, and each is adjusted on its own.

        References
        ----------
        Holm (1979), "A simple sequentially rejective multiple test procedure", Scandinavian Journal of Statistics 6.

        Benjamini and Hochberg (1995), "Controlling the false discovery rate: a practical and powerful approach to
        multiple testing", Journal of the Royal Statistical Society B 57.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean")
        >>> reg.contrasts(reg.fit(), "fem", scale="ratio")[["estimate", "ci_lower", "ci_upper"]].round(2)
                     estimate  ci_lower  ci_upper
        contrast
        Women / Men      0.87      0.76       1.0
        """
        others = [by] if isinstance(by, str) else list(by or ())
        if not isinstance(column, str):
            raise TypeError('contrasts takes the result and then the name of one column, as in contrasts(fit, "arm").')
        if column in others:
            raise ValueError(f"{column!r} is the column to compare, so by can name only others.")
        grid = grid_of(self._source_of(result)._rows, [column, *others], at)
        predictions = self._predictions(result, new_data, offset, draws, random_seed, groups, True, kind, grid)
        with progress("Averaging", None, progressbar):
            return contrasts_table(predictions, grid, between, scale, adjust, ci_prob)

    def wald_test_terms(self, fit: Any) -> Summary:
        """Test that all the coefficients of a term are 0, for each term of each formula.

        Each test keeps all other terms. So beside an interaction, a main effect is tested where the other covariate
        is 0 or at its first level, unless that is coded by ``C(f, contr.sum)``.

        Parameters
        ----------
        fit : Fit, InferenceData or DataTree
            A posterior is tested by its mean and covariance, with no allowance for few rows or clusters.

        Returns
        -------
        DataFrame
            `statistic`, `df`, `p_value` and the `reference` distribution, as `Fit.wald_test` gives them. A term of a
            further formula has that formula's name in front, as in ``"dispersion: arm"``.

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ fem + C(kid5)", students, "cmp_mean")
        >>> reg.wald_test_terms(reg.fit())[["df", "p_value"]].round(3)
                   df  p_value
        term
        Intercept   1    0.000
        fem         1    0.001
        C(kid5)     3    0.003
        """
        source = self._source_of(fit)
        layout, tests = source._family.layout, {}
        Uncertainty.of(fit, layout, source._family.free)
        for name, key, terms in source._family.coefficients(source._rows):
            labels = np.reshape(layout.labels([name]), (-1, layout.shape(name)[-1]))
            for term, places in terms.items():
                zeros = dict.fromkeys(labels[:, places].ravel().tolist(), 0.0)
                tests[f"{key}: {term}" if key else term] = joint_test(fit, zeros, name)
        columns = ["statistic", "df", "p_value", "reference"]
        table = {column: [getattr(test, column) for test in tests.values()] for column in columns}
        notes = ["Wald tests that a term's coefficients are all 0, given the other terms", *doubts_of(fit)]
        if not isinstance(fit, Fit):
            notes.append(
                "With few rows or clusters behind a term, these p-values are too small. A fit's allow for that"
            )
        return summary_table(table, pd.Index(list(tests), name="term"), notes)

    def network(
        self, result: Any, *, at: Mapping[str, Any] | None = None, ci_prob: float = 0.95, adjust: str = "holm"
    ) -> Summary:
        """Return the interaction of each pair of responses, or for Gaussians their partial correlation.

        Parameters
        ----------
        result : Fit, InferenceData or DataTree
        at : dict, optional
            A value for each covariate of `edges`, as in ``{"sex": "female"}``, at which to give the network.
            Without it there is a row for each pair and coefficient of `edges`.
        ci_prob : float
            The level of the intervals.
        adjust : {"holm", "fdr"}
            As in `contrasts`.

        Returns
        -------
        DataFrame
            The responses `first` and `second`, then `estimate`, `se`, `ci_lower`, `ci_upper`, `p_value` and
            `p_adjusted`. Each coefficient of `edges` is adjusted on its own. A mixed network also has `standardised`:
            the edge with both responses scaled to an sd of 1. The sd of an item or a count is taken as at least 0.5.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
        >>> reg.network(reg.fit())[["estimate", "se"]].round(2)
               estimate    se
        pair
        N1:N2      0.48  0.03
        N1:N3      0.20  0.02
        N2:N3      0.17  0.02
        """
        source = self._source_of(result)
        return network_table(source._family, source._rows, result, at, ci_prob, adjust)

    def select_edges(self, fit: Fit, random_seed: Any = 0, *, slab: float = 0.25, draws: int = 400) -> Network:
        """Weigh the evidence that each edge is present, from one fit and without resampling.

        The edges get a spike-and-slab prior in place of any that the fit has: each is either 0 or normal, with a
        uniform prior on the inclusion probability. Each coefficient of `edges` has its own inclusion probability.

        Parameters
        ----------
        fit : Fit
        random_seed : int or numpy.random.Generator
        slab : float
            The prior sd of an edge that is present, with both responses scaled to an sd of 1. The default amounts to 1
            for the log odds ratio of two binary items, and 0.25 for a partial correlation. A wider slab favours
            absence.
        draws : int
            In each of eight chains.

        Returns
        -------
        Network

        References
        ----------
        George and McCulloch (1993), "Variable selection via Gibbs sampling", Journal of the American Statistical
        Association 88.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N2 + O1 ~ 1", items, "ordinal_graph")
        >>> reg.select_edges(reg.fit()).edges[["verdict"]]
                 verdict
        pair
        N1:N2    present
        N1:O1  undecided
        N2:O1  undecided
        """
        if not isinstance(fit, Fit):
            raise TypeError(
                f"select_edges takes the result of fit, not a posterior or a table; got {type(fit).__name__}."
            )
        source = self._source_of(fit)
        with quiet_blas(len(as_network(source._family).start)):
            at_estimate = source._at_estimate(fit)
            # The table's warning concerns its p-values, on which the evidence does not rest.
            with gathered(quietly=True):
                table = source.network(fit)
            return selected(source, table, at_estimate, slab, draws, np.random.default_rng(random_seed))

    def predictability(
        self, result: Any, *, folds: int = 10, ci_prob: float = 0.95, random_seed: Any = 0, progressbar: bool = True
    ) -> Summary:
        """Return how much the other responses improve the prediction of each, in held-out rows.

        That is an R squared, 1 - a / b: a is the squared error of a response's conditional mean given the others, and b
        that of least squares on the covariates alone. It is negative if the other responses worsen the prediction.
        Clusters are held out whole.

        Parameters
        ----------
        result : Fit, InferenceData or DataTree
            The network is fitted again without each fold. For a posterior, those are fits with its priors, so a
            horseshoe, which has no mode, is refused.
        folds : int
            How many parts the data are split into. The network is refitted without each.
        ci_prob : float
            The level of the intervals.
        random_seed : int or numpy.random.Generator
        progressbar : bool

        Returns
        -------
        DataFrame
            `estimate`, `se`, `ci_lower` and `ci_upper`, by response.

        References
        ----------
        Haslbeck and Waldorp (2018), "How well do network models predict observations? On the importance of
        predictability in network models", Behavior Research Methods 50.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
        >>> reg.predictability(reg.fit(), folds=5)[["estimate"]].round(2)
                  estimate
        response
        N1            0.55
        N2            0.53
        N3            0.36
        """
        source = self._source_of(result)
        family, rng = as_network(source._family), np.random.default_rng(random_seed)
        fitted = refitter_of(source._fit_like(result), "predictability")
        with progress("Refitting", None, progressbar), quiet_blas(len(family.start)):
            table = predictability_table(family, source._rows, fitted, folds, ci_prob, rng)
        table.attrs["notes"] += doubts_of(result)
        return table

    def compare_networks(
        self,
        fit: Fit,
        columns: str | Sequence[str] | None = None,
        permutations: int = 999,
        random_seed: Any = 0,
    ) -> NetworkTest:
        """Test that no interaction changes with the covariates of `edges`, by permuting them.

        The items' main effects may differ between the groups. Clusters are permuted whole, and a covariate that varies
        within them is permuted there too. The test does not use the priors.

        Parameters
        ----------
        fit : Fit
        columns : str or list of str, optional
            The covariates to test, given the others. By default all of them.
        permutations : int
            No p-value can be under 1 / (permutations + 1).
        random_seed : int or numpy.random.Generator

        Returns
        -------
        WaldTest
            Its `edges` is a table of each pair's `statistic`, `p_value` and `p_adjusted`, which controls the familywise
            error rate. If one coefficient is tested, the table has its `estimate` too.

        References
        ----------
        Westfall and Young (1993), "Resampling-Based Multiple Testing: Examples and Methods for p-Value Adjustment",
        Wiley.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N2 + N3 ~ C(gender)", items, "ordinal_graph", edges="~ C(gender)")
        >>> test = reg.compare_networks(reg.fit(), permutations=199)
        >>> test.df, round(test.statistic, 1)
        (3, 4.2)
        """
        if not isinstance(fit, Fit):
            raise TypeError("compare_networks takes the result of fit, not a posterior.")
        check_count("permutations", permutations)
        source = self._source_of(fit)
        rng = np.random.default_rng(random_seed)
        problem, settings, _ = source_of(fit)
        family = cast(GraphFamily, source._family)
        data = family, source._rows, problem, settings.units
        with quiet_blas(len(family.start)):
            return equal_networks(*data, columns, permutations, rng, fit._record["values"].get("interaction"))
