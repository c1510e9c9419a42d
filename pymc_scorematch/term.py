"""The model term: a density, a loss and data, as a `pm.Potential` that fits can find again."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, Variable, ancestors
from pytensor.graph.basic import equal_computations
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_scorematch.arrays import as_floats, as_tensor, averaging_one, check_weight_type, check_weights
from pymc_scorematch.compat import is_minibatch, vectorises_as_itself
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError, Finding, gathered, report
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.choice import choose_loss
from pymc_scorematch.losses.trials import Trials
from pymc_scorematch.supports.base import Responses
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import placeholder, unknowns

ONE_LONG_ROW = "If this one row is a whole field, give each site a row of its own, and join them by pms.Field."


class Marker(Op):
    """Passes on a term's value. Its other inputs are the term's tensors, and its `note` is the term without them.

    PyMC copies and edits models node by node, so those tensors follow every such change. Compiling drops the node.

    After the tensors come two inputs for each name in `watched`: that variable, and a nameless twin of it. An
    intervention replaces the first alone, while any other change to the model reaches both.
    """

    view_map = {0: [0]}  # noqa: RUF012
    watched: Sequence[str] = ()

    def __init__(self, note: Any, watched: Sequence[str] = ()) -> None:
        self.note, self.watched = note, watched

    @classmethod
    def watching(cls, node: Apply, variables: Sequence[Variable]) -> Variable:
        """Return a marker's output, from a node that also watches some named variables."""
        pairs = [(variable, variable.owner.clone().outputs[variable.index]) for variable in variables]
        for _, twin in pairs:
            twin.name = None
        return cls(node.op.note, [variable.name for variable in variables])(*node.inputs, *chain(*pairs))

    def tensors(self, inputs: Sequence[Variable]) -> Sequence[Variable]:
        """Return the term's tensors among a node's inputs."""
        return inputs[1 : len(inputs) - 2 * len(self.watched)]

    def replaced(self, inputs: Sequence[Variable]) -> list[str]:
        """Name the watched variables that are no longer their twins."""
        pairs = inputs[len(inputs) - 2 * len(self.watched) :]
        triples = zip(self.watched, pairs[::2], pairs[1::2], strict=True)
        return [name for name, variable, twin in triples if not equal_computations([variable], [twin])]

    def make_node(self, value: Variable, *others: Variable) -> Apply:
        return Apply(self, [value, *others], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def objection(self, inputs: Sequence[Variable]) -> str | None:
        """Say why the term is stale, if it is. Every sampler differentiates or compiles it, and so asks."""
        calibration = self.note.calibration
        return None if calibration is None else calibration.objection(self.tensors(inputs), self.replaced(inputs))

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        if objection := self.objection(inputs):
            raise RuntimeError(objection)
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    L_op = pullback  # Its name in PyTensor 2.


vectorises_as_itself(Marker)


@register_canonicalize("fast_compile")
@register_useless("fast_compile")
@node_rewriter([Marker])
def local_drop_scorematch_marker(fgraph: Any, node: Apply) -> list[Variable]:
    """Drop a marker when its graph is compiled, which is the last chance to object to a use of the term."""
    term, value = node.op.note, node.inputs[0]
    if node.outputs[0] in fgraph.outputs:
        report(
            "loss as prediction",
            f"{term.name!r} is a score-matching term, whose value is minus each row's loss. These are no predictions "
            "of the response; for those use pms.sample_posterior_predictive.",
        )
    if objection := node.op.objection(node.inputs):
        return [CheckAndRaise(RuntimeError, objection)(value, np.array(False))]
    return [value]


@dataclass(frozen=True, eq=False)
class Term:
    """One call of `score_matching`. Its Potential has the term's tensors as inputs, so that fits can find it again."""

    name: str
    density: BaseDensity
    loss: Loss
    observed: TensorVariable
    weights: TensorVariable | None = None
    learning_rate: float = 1.0
    dims: tuple[str, ...] = ()
    # Set on the terms of a calibrated model.
    calibration: Any = None
    weight_type: str | None = None
    # What the checks found when the term was built.
    findings: tuple[Finding, ...] = ()
    # The `Regression` that made the term, if one did.
    regression: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Format 2 kept a loss's data for each row on the term.
        window = vars(self).pop("window", None)
        if window is not None:
            vars(self)["loss"] = self.loss.with_row_data([window])

    @property
    def tensors(self) -> list[TensorVariable]:
        """Every graph that the term reads."""
        weights = [] if self.weights is None else [self.weights]
        return [*self.density.tensors, self.observed, *weights, *self.loss.row_data]

    @property
    def dimension(self) -> int | None:
        """The number of responses, if there are several."""
        return self.observed.type.shape[1] if self.observed.ndim == 2 else None

    def with_tensors(self, tensors: Sequence[TensorVariable]) -> "Term":
        """Return the same term on other graphs."""
        count = len(self.density.tensors)
        density = self.density.with_tensors(tensors[:count])
        observed, *rest = tensors[count:]
        weights = None if self.weights is None else rest.pop(0)
        return replace(self, density=density, observed=observed, weights=weights, loss=self.loss.with_row_data(rest))

    def pointwise(self) -> TensorVariable:
        """Return the loss per row, without the weights."""
        rho = self.loss.pointwise(self.density, self.observed)
        if any(isinstance(variable, SharedVariable) for variable in ancestors([self.observed])):
            # pm.set_data can bring in bad rows later, and PyMC's own samplers must not pass over them.
            valid = self.density.support.contains(self.observed)
            return rho + pt.switch(valid if valid.ndim == 1 else valid.all(axis=1), 0.0, np.inf)
        return rho

    def potential(self, rate: Any, adjusted: TensorVariable | None = None, extra: Any = None) -> TensorVariable:
        """Return each row's share of the log posterior, from its loss or an adjusted one, less any `extra` in all."""
        rho = self.pointwise() if adjusted is None else adjusted
        value = -rate * (rho if self.weights is None else self.weights * rho)
        if extra is not None:
            value -= extra / rho.shape[0]
        form = self.with_tensors([placeholder(tensor) for tensor in self.tensors])
        return Marker(form)(value, *self.tensors)

    def add_to(self, model: pm.Model, name: str) -> TensorVariable:
        """Make the term a Potential of a model."""
        return pm.Potential(
            name, self.potential(np.float64(self.learning_rate)), dims=self.dims[:1] or None, model=model
        )

    def data(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the present response and weights, checked."""
        return _checked_data(self.density, self.observed, self.weights, f"The response {self.name!r}")


def _checked_data(
    density: BaseDensity, observed: TensorVariable, weights: TensorVariable | None, what: str
) -> tuple[np.ndarray, np.ndarray | None]:
    y, *rest = evaluate([observed] if weights is None else [observed, weights])
    if not y.size:
        raise DataError(f"{what} has no rows. Check any filter applied to the data.")
    density.support.check(y, what)
    for values in rest:
        check_weights(values, len(y))
    return y, rest[0] if rest else None


def _as_rows(values: Any, what: str) -> TensorVariable:
    """Return data as a tensor of shape (n,), or (n, d) with d static and above 1."""
    if isinstance(values, Variable) and unknowns([values]):
        raise DataError(f"{what} must be data: an array or pm.Data, not a random or symbolic variable.")
    tensor = as_tensor(values if isinstance(values, Variable) else as_floats(values, what), what)
    shape = evaluate([tensor])[0].shape
    if len(shape) not in (1, 2):
        raise DataError(f"{what} has shape {shape}; it must be (n,), or (n, d) for d responses.")
    if len(shape) == 2 and shape[1] == 1:
        return as_tensor(tensor.data[:, 0], what) if isinstance(tensor, Constant) else tensor[:, 0]
    return tensor if len(shape) == 1 else pt.specify_shape(tensor, (None, shape[1]))


def refuse_minibatches(inputs: Sequence[Any]) -> None:
    """Refuse `pm.Minibatch` anywhere in some graphs."""
    graphs = [value for value in inputs if isinstance(value, Variable)]
    if any(map(is_minibatch, ancestors(graphs))):
        raise DataError(
            "pm.Minibatch is not supported: the loss would not be scaled to the full data, and standard errors "
            "need every row. Pass the whole arrays."
        )


def build_term(
    name: str,
    density: BaseDensity,
    observed: Any,
    loss: Loss | str | None,
    weights: Any,
    weight_type: str | None,
    columns: Sequence[Any] = (),
) -> Term:
    """`columns` are the labels of several responses, for messages, unless `observed` has its own."""
    if not isinstance(density, BaseDensity):
        raise TypeError(
            f"density must be a density such as CMP(log_lam, nu); got {type(density).__name__}. "
            "Wrap a PyMC distribution in Density.from_dist, and a function in Density."
        )
    what = f"The response {name!r}"
    check_weight_type(weight_type, weights)
    refuse_minibatches([observed, weights])
    columns = list(getattr(observed, "columns", columns))
    observed = _as_rows(observed, what)
    weights = None if weights is None else _as_rows(weights, "weights")
    density = density.bind(observed.type.shape[1] if observed.ndim == 2 else None)
    refuse_minibatches(density.tensors)
    y, frequencies = _checked_data(density, observed, weights, what)
    if weight_type == "sampling":
        frequencies = averaging_one(frequencies)
        weights = as_tensor(frequencies, "weights") if isinstance(weights, Constant) else averaging_one(weights)
    copies = 1.0 * (frequencies > 0) if frequencies is not None and weight_type == "sampling" else frequencies
    density.support.warn_if_misdescribed(Responses.of(y, copies, what, columns), is_users=not density.is_regular)
    density, observed = density.near(y).observing(observed)
    trials = Trials(density, y)
    if trials.available:
        trials.check(loss)
    try:
        chosen = choose_loss(loss, density, y, frequencies, trials.predictors, trials.has_pole)
    except DataError as error:
        error.args = (f"{error} {ONE_LONG_ROW}",) if len(y) == 1 and y.size > 1 else error.args
        raise
    chosen = chosen.fitted_to(y, frequencies, trials.predictors, trials.predictor_graphs)
    chosen = chosen.with_row_data([as_tensor(values, "the loss's data") for values in chosen.row_data])
    return Term(name, density, chosen, observed, weights, weight_type=weight_type)


def pointwise_loss(density: BaseDensity, observed: Any, loss: Loss | str | None = None) -> TensorVariable:
    """Return the loss per row, for a hand-written ``pm.Potential(name, -rate * loss)``.

    `fit_map`, `calibrate` and `sample` treat such a Potential as a prior; they need `score_matching`.

    Parameters
    ----------
    density, observed, loss
        As in `score_matching`.

    Returns
    -------
    tensor of shape (n,)

    Examples
    --------
    >>> loss = pms.pointwise_loss(pms.Poisson(np.log(2)), [0, 1, 5], "likelihood")
    >>> print(loss.eval(mode="FAST_COMPILE").round(3))  # minus the log probabilities
    [2.    1.307 3.322]
    """
    return build_term("observed", density, observed, loss, None, None).pointwise()


def score_matching(
    name: str,
    density: BaseDensity,
    *,
    observed: Any,
    loss: Loss | str | None = None,
    learning_rate: float = 1.0,
    weights: Any = None,
    weight_type: str | None = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add a score-matching term to a model, in the place of a likelihood.

    Parameters
    ----------
    name : str
        The name of the Potential, and of the response in predictions.
    density : density
        Such as ``CMP(log_lam, nu)``.
    observed : array or pm.Data, shape (n,) or (n, d)
        The responses, one row for each observation.
    loss : None, "efficient", "robust", "moves", "paper", "likelihood", DiscreteLoss, ContinuousLoss or MovesLoss
        ``"efficient"`` is nearly as precise as maximum likelihood. ``"robust"`` gives up a little of that
        to limit the pull of any one response. Both are chosen from the data, and `Fit.losses` holds the
        choice. ``"moves"`` takes no derivative in y, so it allows kinks and any support. ``"paper"`` is the
        loss of Xu et al. None takes the density's own default if it has one; otherwise it is ``"paper"`` on `Reals`,
        `Interval` and `Integers`, and ``"moves"`` on other supports.
    learning_rate : float
        The Potential is ``-learning_rate * loss``. Calibration replaces the rate, and keeps only the
        ratios between terms that share a parameter.
    weights : array or pm.Data, shape (n,), optional
        A weight for each row, which multiplies its loss.
    weight_type : {"frequency", "sampling"}, optional
        A row of frequency 3 counts as three independent rows. A row of sampling weight 3 is one observation
        that stands for three in the population; such weights are rescaled to average 1. Weights of no stated
        type are frequencies, and bring a warning unless they are whole numbers.
    dims : str or sequence of str, optional
        The dimensions of `observed`. Terms with the same first dimension describe the same subjects, row by row.
    model : pm.Model, optional
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    tensor of shape (n,)
        The Potential.

    Raises
    ------
    DataError
        For missing values, rows outside the support, and shapes that do not match.

    References
    ----------
    Xu, Scealy, Wood and Zou (2022), "Generalized Score Matching for Regression", arXiv:2203.09864.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> with pm.Model():
    ...     density = pms.MeanCMP(pm.Normal("log_mu"), nu=pm.HalfNormal("nu"))
    ...     term = pms.score_matching("art", density, observed=students["art"])
    ...     print(pms.fit_map().summary()["estimate"].round(2).to_dict())
    {'log_mu': 0.52, 'nu': 0.22}
    """
    model = pm.modelcontext(model)
    if isinstance(learning_rate, Variable) or np.ndim(learning_rate) or not 0 < learning_rate < np.inf:
        raise ValueError(f"learning_rate must be a positive number; got {learning_rate!r}.")
    names = (dims,) if isinstance(dims, str) else tuple(dims or ())
    columns = (model.coords.get(names[1]) or ()) if names[1:] else ()
    with gathered() as findings:
        term = build_term(model.name_for(name), density, observed, loss, weights, weight_type, columns)
    _check_dims(names, term.data()[0].shape, model)
    return replace(term, learning_rate=float(learning_rate), dims=names, findings=tuple(findings)).add_to(model, name)


def _check_dims(dims: tuple[str, ...], shape: tuple[int, ...], model: pm.Model) -> None:
    if len(dims) > len(shape):
        raise DataError(f"dims names {len(dims)} dimensions, but the response has shape {shape}.")
    for dim, size in zip(dims, shape, strict=False):
        if dim not in model.dim_lengths:
            raise ValueError(f"The model has no dimension {dim!r}. Add it to pm.Model(coords=...).")
        if (length := int(evaluate([model.dim_lengths[dim]])[0])) != size:
            raise DataError(f"The dimension {dim!r} has length {length}, but the response has {size} along it.")


def is_term(potential: TensorVariable) -> bool:
    """Say whether `score_matching` made a Potential."""
    return potential.owner is not None and isinstance(potential.owner.op, Marker)


def model_terms(model: pm.Model) -> list[Term]:
    """Return a model's terms, on whatever variables and data its graph now holds."""
    nodes = {potential.name: potential.owner for potential in model.potentials if is_term(potential)}
    if not nodes:
        raise ValueError(
            "The model has no score-matching term. Add one with score_matching(name, density, observed=y); a "
            "hand-written Potential does not say what its rows are."
        )
    return [replace(node.op.note.with_tensors(node.op.tensors(node.inputs)), name=name) for name, node in nodes.items()]


@dataclass(frozen=True)
class Statement:
    """What a formula knows of its model, beyond the graph. The defaults are those of a model that is written by hand.

    Attributes
    ----------
    attrs : dict
        The formula and the family, for a result to keep.
    effects : list of str, optional
        The variables that are latent effects. None leaves them to be guessed.
    reference : pm.Model, optional
        The same model with plain priors in the place of those made of other variables, such as a horseshoe. Its loss
        can be calibrated in each coefficient, where the model's own could only get a pooled rate.
    source : LinearSource, optional
        The term's design matrices, if the free variables are their coefficients.
    guess : dict
        Values of some free variables that are nearer to the estimate than the priors' centre.
    completed : pm.Model, optional
        For rows that lack items, the model of their weighted completions, which is the one to sample.
    cluster : array of labels, optional
        The formula's own, for a call that gives none.
    units : callable
        From the `cluster` of the rows to that of the model which is sampled.
    checking : callable
        A context for an inference, given `use_prior`. It refuses what is hopeless, and explains a failure.
    check_estimate : callable
        Reports what the family knows against some values of the variables, given the `cluster`.
    observed : xarray.Dataset, optional
        The responses to store with a posterior, if they are not the term's.
    """

    attrs: Mapping[str, str] = field(default_factory=dict)
    effects: Sequence[str] | None = None
    reference: pm.Model | None = None
    source: Any = None
    guess: Mapping[str, np.ndarray] = field(default_factory=dict)
    completed: pm.Model | None = None
    cluster: Any = None
    units: Callable[[Any], Any] = lambda cluster: cluster
    checking: Callable[[bool], AbstractContextManager[Any]] = nullcontext
    check_estimate: Callable[[Mapping[str, Any], Any], None] = lambda variables, cluster: None
    observed: Any = None


def statement_of(model: pm.Model) -> Statement:
    """Return what the formula that made a model knows of it."""
    regressions = [term.regression for term in model_terms(model) if term.regression is not None]
    return regressions[0]._statement(model) if regressions else Statement()
