"""`Regression`: read a formula and a data frame, and fit or sample the model that they describe."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, cast

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_floats, check_weight_type
from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.sandwich import Settings, check_counts
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.design.frames import copied, snapshot
from pymc_scorematch.design.nodes import NodeRows
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import Expansion, Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import ConvergenceError, DataError, UnidentifiedError, gathered, report
from pymc_scorematch.fitting.estimate import Completed, IncompleteProblem
from pymc_scorematch.fitting.fit_map import checked_fit, fit_problem
from pymc_scorematch.fitting.groups import fit_groups
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.formula.interpretation import Interpretation
from pymc_scorematch.formula.request import UNSTATED, Request, prepared
from pymc_scorematch.graphs import Graph
from pymc_scorematch.labels import Layout, flatten
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.threads import quiet_blas
from pymc_scorematch.posterior.sampling import sample
from pymc_scorematch.posterior.uncertainty import attrs_of
from pymc_scorematch.predictors.completion import Completer
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.fields import FieldFamily
from pymc_scorematch.predictors.groups import Grouped
from pymc_scorematch.predictors.networks import Joined
from pymc_scorematch.predictors.priors import by_variable
from pymc_scorematch.predictors.univariate import ZERO_MODELS
from pymc_scorematch.symbolic.structure import unknowns
from pymc_scorematch.term import Statement, Term, build_term, model_terms

# A result belongs to a regression if they agree in these.
_IDENTITY = (
    "formula",
    "family",
    "fingerprint",
    "offset",
    "formulas",
    "dispersion",
    "edges",
    "nodes",
    "field",
    *ZERO_MODELS,
)
_MADE_OF_OTHERS = (
    'With missing="integrate", a prior that is made of other variables, such as a horseshoe, needs sample and the '
    "default loss."
)


def _by_labels(value: pd.Series | dict[Any, Any], name: str, layout: Layout) -> list[Any]:
    """List a variable's initial values, which have the labels of its last axis, of all its axes, or of the summary."""
    axes = [layout.coords[dim] for dim in layout.dims[name]]
    for labels in (list(axes[-1]), list(product(*axes)), layout.labels([name])):
        if Counter(value.keys()) == Counter(labels):
            return [value[label] for label in labels]
    raise ValueError(
        f"The initial values of {name} must have the labels {list(axes[-1])} or those of the summary, or be a list. "
        f"They have the labels {list(value.keys())}."
    )


def _in_order(initvals: Mapping[str, Any], layout: Layout) -> dict[str, np.ndarray]:
    """Return initial values as arrays. A Series or a dict is matched to its variable by its labels."""
    if not isinstance(initvals, Mapping):
        raise TypeError('initvals must be a dict by variable, such as {"beta": [1.0, 0.5]}.')
    arrays = {}
    for name, value in initvals.items():
        if isinstance(value, pd.Series | dict) and layout.dims.get(name):
            value = _by_labels(value, name, layout)
        arrays[name] = as_floats(value, f"The initial value of {name}")
    return arrays


def _check_with_graph(cluster: Any, has_frequencies: bool, missing: str) -> None:
    if cluster is not None:
        raise ValueError("cluster and a graph both say which rows are dependent. Join the clusters in the graph.")
    if has_frequencies:
        raise ValueError(
            "A node of a graph is one row, so rows can have no frequencies. Repeat them, each with a node."
        )
    if missing != "raise":
        raise ValueError('missing="integrate" takes the rows to be independent. With a graph use dropna=True.')


def _variables_of(term: Term) -> set[str]:
    return {rv.name for rv in unknowns(term.tensors)}


class Regression(Interpretation):
    """A score-matching regression from a formula.

    Formulas are evaluated as Python code, so never build one from text that you do not trust.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ group + scale(x)"``. ``"y1 + y2 ~ x"`` has two responses. One response may have
        group terms, such as ``(1 | g)``, ``(1 + x | g)`` and ``(1 | a/b)``, with the variables `sd_g` and `effect_g`.
    data : pandas.DataFrame, polars.DataFrame or dict of columns
    family : str or Family
        For one count ``"cmp"``, ``"cmp_mean"``, ``"negative_binomial"`` or ``"poisson"``; for 0 and 1
        ``"bernoulli"``; for shares ``"dirichlet"``; for an angle ``"von_mises"``; for directions
        ``"von_mises_fisher"``; for one or several numbers ``"truncated_normal"``; for networks ``"count_graph"``,
        ``"ordinal_graph"`` or ``"mixed_graph"``.
    dispersion : str, optional
        A formula such as ``"~ group"`` for the log of nu, alpha, sigma, phi or kappa, with the coefficients `gamma`.
    formulas : dict, optional
        Formulas for the family's other parameters, by name. ``{"shape": "~ z"}`` has the coefficients `beta_shape`.
        For ``"count_graph"``, ``{"root": "~ 1"}`` adds the `root` of `CountGraph`, with the coefficients `beta_root`.
    zero_inflation, hurdle : str, optional
        A formula for the logit of an extra zero, or of any zero, with the coefficients `delta`.
    edges : str, optional
        A formula such as ``"~ group"`` for the interactions of a network family.
    lower, upper : float, column name or array, optional
        The bounds of the support. With several responses, a list may give one for each. None is no bound.
        A `Family` keeps its density's own support unless these are given.
    log_weight : callable, optional
        The log sampling weight of `Weighted`, as a function of y alone.
    offset : column name or array, optional
        Added to the linear predictor. For ``"cmp"`` this is log lambda, so an offset is not an exposure;
        for the other families of one count it is.
    weights : column name or array, optional
        Rows of weight 0 are set aside, whatever they hold.
    weight_type : {"frequency", "sampling"}, optional
        Whether the weights count repeated rows, or are survey weights; see `score_matching`.
    cluster : column name or array, optional
        Labels of dependent rows, for `fit` and `sample`.
    loss : None, "efficient", "robust", "moves", "paper", "likelihood", DiscreteLoss, ContinuousLoss or MovesLoss
        None is ``"paper"`` for ``"cmp"``, ``"truncated_normal"`` and ``"count_graph"``. It is
        ``"efficient"`` for the other families, and for any model with `zero_inflation`, `hurdle`, a `root` formula or a
        group term.
    priors : dict, optional
        By variable: a distribution such as ``pm.Normal.dist(0, 1)``, or a function ``(name, dims)`` that
        creates the variable. A distribution may also be given for a term or a coefficient, such as ``"arm"``,
        ``"arm[T.b]"`` or ``"gamma[arm]"``. The rest get weakly informative priors, scaled to the data. For `sample`,
        the prior of `interaction` may be ``"horseshoe"``.
    dropna : bool
        Leave out the rows with a missing value in any column in use, rather than raise.
    missing : {"raise", "integrate"}
        For ``"ordinal_graph"``, ``"integrate"`` also uses the rows that lack some items, which it takes to be
        missing at random. `dropna` then concerns the other columns. Rows without any item are set aside.
    context : dict, optional
        Further functions and constants that the formulas may use.
    nodes : dict, optional
        For ``"mixed_graph"``, the kind of some responses: ``"ordinal"``, ``"normal"`` or ``"count"``. The others' kinds
        are inferred from their values, and listed in the summary.
    neighbours : sparse or dense matrix, DataFrame, or a graph of networkx or libpysal, optional
        Rows that it joins may be dependent. It changes the covariance alone. A matrix is in the order of the data's
        rows, before any is dropped, and labels are matched to their index. ``pms.neighbours`` makes one from
        coordinates.
    field : graph, as for `neighbours`, optional
        Makes the responses a Markov random field on this graph, as `Field` does. It is also the default `neighbours`.
        It adds the variable `coupling`, and for counts `root`. The coefficients are then effects given the neighbours.
    detection_limit : float, optional
        For shares, the value that stands in for a 0. By default that is half the smallest positive share.

    Attributes
    ----------
    loss : DiscreteLoss or ContinuousLoss
        The loss, with its defaults filled in.
    n_dropped : int
        How many rows `dropna` left out.

    References
    ----------
    Xu, Scealy, Wood and Zou (2022), "Generalized Score Matching for Regression", arXiv:2203.09864.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean", loss="robust")
    >>> reg.fit().summary()[["estimate", "se"]].round(3)
                        estimate     se
    beta[Intercept]        0.308  0.060
    beta[fem[T.Women]]    -0.098  0.073
    beta[ment]             0.024  0.003
    nu                     0.375  0.060
    """

    _prunes = True

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str | Family = "cmp",
        *,
        dispersion: str | None = None,
        formulas: Mapping[str, str] | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        edges: str | None = None,
        lower: Any = UNSTATED,
        upper: Any = None,
        log_weight: Callable[..., TensorVariable] | None = None,
        offset: Any = None,
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        loss: Loss | str | None = None,
        priors: Mapping[str, Any] | None = None,
        dropna: bool = False,
        missing: str = "raise",
        context: Mapping[str, Any] | None = None,
        nodes: Mapping[str, str] | None = None,
        neighbours: Any = None,
        field: Any = None,
        detection_limit: float | None = None,
    ) -> None:
        sides = {"dispersion": dispersion, "zero_inflation": zero_inflation, "hurdle": hurdle, "edges": edges}
        request = Request(family, sides, formulas, missing, nodes)
        if priors is not None and not isinstance(priors, Mapping):
            raise TypeError('priors must be a dict such as {"beta": pm.Normal.dist(0, 1)}; {} asks for the defaults.')
        check_weight_type(weight_type, weights)
        lower, upper = request.bounds(lower, upper)
        extras = {"offset": offset, "lower": lower, "upper": upper, "weights": weights, "cluster": cluster}
        data, extras = snapshot(data), {key: copied(value) for key, value in extras.items()}
        context = {name: copied(value) for name, value in (context or {}).items()}
        graphs = {
            key: Graph.of(given, key)
            for key, given in (("neighbours", neighbours), ("field", field))
            if given is not None
        }
        if graphs:
            _check_with_graph(cluster, weights is not None and weight_type != "sampling", missing)
        if field is not None:
            request.check_for_field(log_weight, loss)
            loss = loss or "efficient"
        self._plain = log_weight is None and not (isinstance(loss, Loss) and loss.has_user_function)
        with gathered() as self._findings:
            self._rows = rows = request.reader(
                formula, request.formulas, data, extras, dropna, context, self._prunes, weight_type
            )
            zeros = request.replace_zeros(rows, detection_limit)
            with quiet_blas():
                self._family, self._loss, self._description = prepared(request, rows, log_weight, loss, self._plain)
        self._data, self._priors, self.n_dropped = data, priors, rows.n_dropped
        self._options = {**extras, **sides, "family": family, "formulas": None if formulas is None else dict(formulas)}
        self._options.update(log_weight=log_weight, loss=loss, weight_type=weight_type, dropna=dropna, context=context)
        self._options.update(missing=missing, nodes=None if nodes is None else dict(nodes))
        self._options.update(graphs, detection_limit=detection_limit)
        self.loss = self._loss.with_row_data([])
        self._weights = rows.weights
        self._dependence: Any = rows.cluster
        joined = self._join(graphs)
        self._grouped = Grouped(self._family, rows) if rows.groups else None
        self._layout = (self._grouped or self._family).layout
        self._attrs = {"formula": formula, "family": request.name, "fingerprint": rows.fingerprint(), **joined}
        written = "; ".join(f"{name} {text}" for name, text in sorted((formulas or {}).items())) or None
        for key, value in {**sides, "formulas": written, "offset": offset, "cluster": cluster}.items():
            if isinstance(value, str):
                self._attrs[key] = value
        if isinstance(rows, NodeRows):
            self._attrs["nodes"] = rows.verdict
        if zeros:
            self._attrs["zeros"] = zeros
        if self.n_dropped:
            self._attrs["dropped"] = f"{self.n_dropped} row{'s' * (self.n_dropped > 1)} with missing values"
        if rows.n_blank:
            self._attrs["blank"] = f"{rows.n_blank} rows without any item, which are set aside"
        if rows.gaps is not None:
            self._attrs["integrated"] = f"{rows.gaps.sum()} missing items in {rows.gaps.any(axis=1).sum()} rows"
        self._completions: dict[bool, tuple[Completer, Completed]] = {}

    def _join(self, graphs: Mapping[str, Graph]) -> dict[str, str]:
        """Match any graphs to the rows, make a field of the family, and return what a summary says of it."""
        rows = self._rows
        places = {key: rows.places_in(graph, key) for key, graph in graphs.items()}
        matrices = {key: graph.among(places[key]) for key, graph in graphs.items()}
        if matrices:
            self._dependence = Neighbours(sum(matrices.values()))
        if "field" not in graphs:
            return {}
        if rows.groups or isinstance(self._family, Joined):
            raise ValueError("field joins rows of one response without group terms. Pass the graph as neighbours=.")
        matrix = matrices["field"]
        if not matrix.nnz:
            raise DataError("field joins no two rows, so there is no coupling to estimate. Use a longer distance.")
        self._family, self._description = FieldFamily(self._family, rows, matrix), f"Field of {self._description}"
        note = self._family.describe()
        # A site's density given only some of its neighbours is not the model's.
        is_cut = np.diff(matrix.indptr) < np.diff(graphs["field"].matrix.indptr)[places["field"]]
        if is_cut.any():
            self._weights = ~is_cut * (1.0 if rows.weights is None else rows.weights)
            note += f". {is_cut.sum()} sites beside missing ones serve only as neighbours"
        return {"field": note}

    def __repr__(self) -> str:
        return f"Regression({self._attrs['formula']!r}, family={self._attrs['family']!r}, {len(self._rows.y)} rows)"

    def __getstate__(self) -> bytes:
        # Only the arguments are stored, so that any later release can build the regression again.
        arguments = {"formula": self._attrs["formula"], "data": self._data}
        return cloudpickle.dumps({**arguments, **self._options, "priors": self._priors})

    def __setstate__(self, state: bytes) -> None:
        Regression.__init__(self, **cloudpickle.loads(state))

    @property
    def _name(self) -> str:
        name, layout = self._rows.responses[0], self._layout
        taken = {*layout.dims, *layout.coords, "obs", "chain", "draw"}
        return name if self._rows.y.ndim == 1 and name not in taken and not {"/", ":"} & set(name) else "y"

    @property
    def _term(self) -> TermData:
        known = {"weight_type": self._options["weight_type"], "findings": tuple(self._findings)}
        return TermData(self._name, self._description, self._loss, self._rows.y, self._weights, **known)

    def _completion(self, use_prior: bool) -> tuple[Completer, Completed]:
        """Return what completes the rows that lack items, and its solution."""
        if use_prior not in self._completions:
            completer = Completer(self._family, self._rows.covariates, self._rows.gaps, self._term.copies, use_prior)
            with quiet_blas(len(self._family.start)):
                self._completions[use_prior] = completer, completer.solve(self._term)
        return self._completions[use_prior]

    @cached_property
    def model(self) -> pm.Model:
        """The regression as a PyMC model, which carries its clusters and effects. The coefficients are `beta`."""
        if self._rows.gaps is None:
            return self._own_model
        with gathered() as findings:
            report(
                "imputed once",
                "This model holds one draw of each missing item as if it were observed. It serves for prediction and "
                "for pms.sample, but fit_map or pm.sample would give intervals that are too narrow. Use Regression.fit "
                "or Regression.sample.",
            )
        term = replace(self._term, y=self._completion(True)[1].drawn(), findings=(*self._findings, *findings))
        return self._build(self._by_variable, self._rows.covariates, term)

    @property
    def _completed(self) -> tuple[Covariates, TermData]:
        """The rows, with the weighted completions in the place of each that lacks items."""
        if self._rows.gaps is None:
            return self._rows.covariates, self._term
        completer, found = self._completion(True)
        return completer.covariates, found.term

    @cached_property
    def _own_model(self) -> pm.Model:
        """The model of `fit` and `sample`."""
        return self._build(self._by_variable, *self._completed)

    @cached_property
    def _by_variable(self) -> dict[str, Any]:
        return by_variable(self._priors or {}, self._layout, self._family.coefficients(self._rows))

    def _build(self, priors: Mapping[str, Any], covariates: Covariates, data: TermData) -> pm.Model:
        with pm.Model(coords={**self._layout.coords, "obs": np.arange(len(data.y))}, model=None) as model:
            variables = (self._grouped or self._family).create_variables(self._rows, priors)
            # The same checks ran on these rows when the regression was made.
            with gathered(quietly=True):
                density = self._family.density(covariates, variables)
                term = build_term(self._name, density, data.y, self._loss, data.weights, data.weight_type)
        dims = ("obs", "response")[: data.y.ndim]
        replace(term, dims=dims, findings=data.findings, regression=self).add_to(model, self._name)
        return model

    @cached_property
    def _effects(self) -> tuple[list[str] | None, pm.Model | None]:
        """The `effects` and the `reference` of a `Statement`. Only a prior made of other variables leaves a doubt."""
        model, priors = self._own_model, self._by_variable
        roots = {rv.name for rv in model.free_RVs if set(model.free_RVs).isdisjoint(ancestors(rv.owner.inputs))}
        if set(priors) <= roots:
            return [each.standard for each in self._grouped.effects] if self._grouped else [], None
        reference = self._build({name: prior for name, prior in priors.items() if name in roots}, *self._completed)
        is_whole = not self._grouped and all(rv.name in model.named_vars for rv in reference.free_RVs)
        return None, reference if is_whole else None

    @property
    def _has_nodes(self) -> bool:
        """Whether the family's design matrices can serve the loss. Several responses they take one by one."""
        return self._family.has_nodes and (self._rows.y.ndim == 1 or (self._plain and self._loss.is_separable))

    @property
    def _checks(self) -> Statement:
        """What holds for any model of these rows."""
        known = {"checking": self._checking, "check_estimate": self._check_estimate}
        return Statement(self._attrs, cluster=self._dependence, **known)  # type: ignore[arg-type]

    def _statement(self, model: pm.Model) -> Statement:
        """Return what is known of a model that has this regression's term. The user may have changed the rest."""
        rows, own = self._rows, self._own_model
        statement = replace(self._checks, guess=self._of_free_variables(self._family.guess))
        term, *others = model_terms(model)
        names = [rv.name for rv in model.free_RVs]
        is_plain = names == self._family.coordinates and _variables_of(term) == set(names)
        covariates, data = self._completed
        is_drawn = rows.gaps is not None and term.data()[0].shape != data.y.shape
        if is_plain and self._has_nodes and not others:
            (source,) = self._family.problem(rows.covariates if is_drawn else covariates, data).sources
            statement = replace(statement, source=source)
        if others or _variables_of(term) != _variables_of(model_terms(own)[0]):
            return statement
        effects, reference = self._effects
        statement = replace(statement, effects=effects, reference=reference)
        if rows.gaps is None:
            return statement
        if set(model.named_vars) != set(own.named_vars):
            return replace(statement, reference=None)
        layout = Layout({self._name: ("obs", "response")}, {"obs": range(len(rows.y)), "response": rows.responses})
        observed = layout.dataset({self._name: np.where(rows.gaps, np.nan, rows.y)})
        return replace(statement, completed=own, units=self._units_of_completions, observed=observed)

    def _with_cluster(self, cluster: Any, neighbours: Any = None) -> "Regression":
        """Return this regression with other neighbours, or clusters, whose missing labels may cost it further rows."""
        is_same = cluster is None or (isinstance(cluster, str) and cluster == self._attrs.get("cluster"))
        return self if is_same and neighbours is None else self._again(Regression, cluster, neighbours)

    def _again(self, kind: type["Regression"], cluster: Any, neighbours: Any = None) -> "Regression":
        options: dict[str, Any] = {**self._options, "priors": self._priors}
        options |= {} if cluster is None and neighbours is None else {"cluster": cluster, "neighbours": neighbours}
        return kind(self._attrs["formula"], self._data, **options)

    def _of_free_variables(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The default prior of a variable such as alpha lies on its inverse, which is then the free variable."""
        free = dict(values)
        for name in values:
            if f"inverse_{name}" in self._own_model.named_vars:
                free[f"inverse_{name}"] = 1 / free.pop(name)
        return free

    def _problem(self, use_prior: bool, initvals: Mapping[str, Any] | None = None) -> Problem:
        rows = self._rows
        initvals = initvals or {}
        if self._grouped:
            return self._grouped.problem(self._term, use_prior).started_at(initvals)
        problem = self._family.problem(rows.covariates, self._term)
        if rows.gaps is None and self._has_nodes and not use_prior:
            return problem.started_at(initvals)
        if rows.gaps is None:
            return ModelProblem(self._own_model, self._of_free_variables(initvals))
        if initvals:
            raise ValueError('With missing="integrate" the search finds its own start. Leave out initvals.')
        if not use_prior:
            check_counts(problem)
        elif self._effects[0] is None:
            raise ValueError(_MADE_OF_OTHERS)
        completer, found = self._completion(use_prior)
        inner = ModelProblem(self._own_model) if use_prior else self._family.problem(completer.covariates, found.term)
        return IncompleteProblem(problem, inner, found, completer.solve)

    @contextmanager
    def _checking(self, use_prior: bool) -> Iterator[None]:
        with self._rows.blaming_rare_levels():
            self._family.check_estimable(self._rows, use_prior)
            yield
        self._rows.report_rare_levels()

    def _check_estimate(self, variables: Mapping[str, Any], cluster: Any) -> None:
        rows, family = self._rows, self._family
        if not all(name in variables for name in family.free):
            return
        family.check_link(rows, variables)
        if family.has_edges:
            problem = family.problem(rows.covariates, self._term)
            units = Units.of(self._dependence if cluster is None else cluster, problem)
            family.check_estimate(problem, flatten(variables, family.free), units)

    def fit(
        self,
        *,
        use_prior: bool | None = None,
        calibration: str | None = "curvature",
        cov_type: str | None = None,
        cluster: Any = None,
        neighbours: Any = None,
        initvals: Mapping[str, Any] | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Return the estimates with sandwich standard errors.

        One varying intercept is integrated out, and its groups are the clusters unless larger ones are given.

        Parameters
        ----------
        use_prior : bool, optional
            By default priors are used only if `priors` was given.
        calibration, cov_type, cluster, neighbours, progressbar
            As in `fit_map`, but `cluster` may be a column's name, and with a varying intercept `cov_type` is ``"HC3"``
            by default.
        initvals : dict, optional
            Starting values of whole variables, as in ``{"beta": [1.0, 0.5], "nu": 2}``: in the order of the summary, or
            as a Series or dict with the labels of `Fit.params`. Fewer values are broadcast. The sd of a varying
            intercept takes none.

        Returns
        -------
        Fit

        Examples
        --------
        >>> owls = pd.read_csv("examples/data/owls.csv")
        >>> reg = pms.Regression("SiblingNegotiation ~ FoodTreatment", owls, "negative_binomial")
        >>> reg.fit(cluster="Nest", cov_type="HC3").summary("beta")[["estimate", "se"]].round(2)
                                         estimate    se
        beta[Intercept]                      1.97  0.10
        beta[FoodTreatment[T.Satiated]]     -0.24  0.16
        """
        regression = self._with_cluster(cluster, neighbours)
        initvals = _in_order({} if initvals is None else initvals, regression._layout)
        use_prior = self._priors is not None if use_prior is None else use_prior
        fitting = partial(regression._fit, use_prior, calibration, cov_type, initvals, progressbar)
        return checked_fit(regression._checks, use_prior, None, fitting)

    def _explain_failure(self, error: ConvergenceError | DataError, use_prior: bool) -> None:
        """Raise an error that says more than the engine's, if the formula knows a cause or a remedy."""
        is_network = self._family.has_edges
        if isinstance(error, ConvergenceError):
            if use_prior and self._priors and self._effects[0] is None:
                raise UnidentifiedError(
                    "A prior that is made of other variables, such as a horseshoe, leaves no mode to fit, so use "
                    "sample or pass use_prior=False."
                ) from None
            # What a network knows of a failure is a cell that its priors would fill.
            if not (is_network and use_prior):
                self._family.explain_failure(self._rows)
        remedies = [] if use_prior else ["priors={}" if self._priors is None else "use_prior=True"]
        remedies += ['loss="efficient"'] if self._loss.bounded else []
        if is_network and remedies:
            error.args = (f"{error} If the rows are too few, in all or in a group, pass {' and '.join(remedies)}.",)

    def _fit(
        self, use_prior: bool, calibration: str | None, cov_type: str | None, initvals: Any, progressbar: bool
    ) -> Fit:
        try:
            problem = self._problem(use_prior, initvals)
            cluster, fitter = self._dependence, cast(Any, fit_problem)
            if self._grouped:
                Units.of(cluster, problem).check_independent("With a group term, fit")
                cluster = self._grouped.effects[0].of_rows if cluster is None else cluster
                cov_type, fitter = cov_type or "HC3", fit_groups
            settings = Settings(use_prior, calibration, cov_type or "HC0", Units.of(cluster, problem))
            return fitter(problem, settings, progressbar, self._attrs, self)
        except (ConvergenceError, DataError) as error:
            self._explain_failure(error, use_prior)
            raise

    def sample(self, draws: int = 1000, *, cluster: Any = None, neighbours: Any = None, **kwargs: Any) -> Any:
        """Sample the calibrated generalized posterior.

        Parameters
        ----------
        draws, cluster, neighbours, **kwargs
            As in ``pms.sample``, but `cluster` may be a column's name.

        Returns
        -------
        InferenceData or DataTree

        Examples
        --------
        >>> students = pd.read_csv("examples/data/biochemists.csv")
        >>> reg = pms.Regression("art ~ ment", students, "cmp_mean")
        >>> idata = reg.sample(300, sampler="independence", random_seed=1, progressbar=False)
        >>> print(f"{idata.posterior.nu.mean():.1f}")
        0.3
        """
        regression = self._with_cluster(cluster, neighbours)
        if regression._rows.gaps is not None and kwargs.get("calibration", "curvature") is None:
            raise ValueError('With missing="integrate" the calibration is needed. Leave out calibration=None.')
        return sample(draws, cluster=regression._dependence, model=regression._own_model, **kwargs)

    def _units_of_completions(self, cluster: Any) -> Units:
        effects, reference = self._effects
        if effects is None and (reference is None or self._loss.bounded):
            raise ValueError(_MADE_OF_OTHERS)
        problem = self._family.problem(self._rows.covariates, self._term)
        return self._completion(True)[1].units(Units.of(cluster, problem), problem)

    def _at_estimate(self, fit: Fit) -> tuple[Problem, Settings, np.ndarray, Expansion]:
        if not self._has_nodes:
            raise ValueError("select_edges cannot allow for log_weight, or for a loss of your own. Use network(fit).")
        family, settings = self._family, source_of(fit)[1]
        problem = family.problem(self._rows.covariates, self._term)
        if self._rows.gaps is None:
            theta = family.theta_of(fit._record["values"])
            return problem, settings, theta, problem.expand(0, theta)
        # The curvature is that of the observed items, so the meat needs no correction.
        completer, found = self._completion(settings.use_prior)
        units = replace(found.units(settings.units, problem), correction=np.eye(len(found.theta)))
        loss = Expansion(0.0, np.zeros(len(found.theta)), (found.jacobian + found.jacobian.T) / 2)
        return family.problem(completer.covariates, found.term), replace(settings, units=units), found.theta, loss

    def _fit_like(self, result: Any) -> Fit:
        if isinstance(result, Fit):
            return result
        try:
            return self.fit(use_prior=True, cluster=attrs_of(result).get("cluster"), progressbar=False)
        except ConvergenceError as error:
            if self._effects[0] is not None:
                raise
            raise ConvergenceError(
                "A posterior's predictability comes from fits with its priors, and these priors leave no mode to fit, "
                "as a horseshoe does. Pass a fit without priors, or one with normal priors, in its place."
            ) from error

    def _source_of(self, result: Any) -> "Regression":
        """Return the regression that gave a result: this one, or this one with other clusters."""
        attrs, source = attrs_of(result), self
        if attrs.get("fingerprint", self._attrs["fingerprint"]) != self._attrs["fingerprint"]:
            # Missing cluster labels may have dropped more rows, and so changed the statistics of scale().
            source = self._with_cluster(attrs.get("cluster"))
            if attrs["fingerprint"] != source._attrs["fingerprint"] and source._rows.pruned:
                source = self._again(_Unpruned, attrs.get("cluster"))
        if "formula" in attrs and any(attrs.get(key) != source._attrs.get(key) for key in _IDENTITY):
            raise ValueError(
                "This result comes from another formula, family or set of rows. Pass a result of the same Regression."
            )
        return source


class _Unpruned(Regression):
    """Reads stored results for which rows of weight 0, and the columns of empty cells, were kept."""

    _prunes = False
