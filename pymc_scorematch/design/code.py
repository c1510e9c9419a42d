"""Run the Python code of one factor, so that it means the same on the fitted rows and on any others.

The code is rewritten to pass through a `Run`, which remembers every statistic of the fitted rows,
does arithmetic and negation on flags as a statistician would, and follows gaps through comparisons.
"""

import ast
import builtins
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
# The functions of NumPy and pandas that are called in order to fill gaps. Any other that hides one does not fill it.
_FILLS = re.compile(
    r"where|select|choose|mask|.?fill.*|interpolate|.*nan.*|(is|not)(na|null|finite)|fm(ax|in)"
    r"|replace|map|apply|combine_first"
)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _counted(value: Any) -> Any:
    return value.astype(np.int64) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _on_counts(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: operation(*map(_counted, operands))


def _on_flags(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda one, other: (Flags if isinstance(other, Flags) else pd.Series)(operation(pd.Series(one), other))


class Flags(pd.Series):
    """A boolean column that counts as 0 and 1 in sums and in NumPy's functions, also in a user's own code."""

    __add__, __sub__, __neg__ = _on_counts(operator.add), _on_counts(operator.sub), _on_counts(operator.neg)
    __radd__ = __add__
    __rsub__ = _on_counts(lambda one, other: other - one)
    __and__, __or__ = _on_flags(operator.and_), _on_flags(operator.or_)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        logical = ufunc.__name__.startswith(("logical", "bitwise", "invert"))
        plain = [pd.Series(each) if isinstance(each, Flags) else each for each in inputs]
        return getattr(ufunc, method)(*(plain if logical else map(_counted, plain)), **kwargs)


def _as_factor(data: Any, *args: Any, levels: Any = None, **kwargs: Any) -> Any:
    """formulaic's C, for which True and 1 would be different levels."""
    data = _counted(data) if isinstance(data, Flags) else data
    if levels is not None:
        levels = list(levels)
        spelt = {level: level for level in levels}
        data = pd.Categorical(data).rename_categories(lambda level: spelt.get(level, level))
    return TRANSFORMS["C"](data, *args, levels=levels, **kwargs)


@dataclass
class Run:
    """One evaluation on `rows` rows. It adds to `memory` while `learning`, and otherwise only reads it.

    A comparison with a gap gives `guess`, and sets `guessed`. `gaps` collects those that a call hid.
    """

    rows: int
    memory: dict[Any, Any]
    learning: bool
    guess: bool = False
    guessed: bool = False
    gaps: list[np.ndarray] = field(default_factory=list)

    counted = staticmethod(_counted)

    def _gaps_in(self, value: Any) -> np.ndarray:
        by_row = isinstance(value, pd.Series | pd.Categorical | np.ndarray) and value.shape == (self.rows,)
        return np.asarray(pd.isna(value)) if by_row else np.zeros(self.rows, dtype=bool)

    def remembered(self, place: int, evaluate: Callable[[], Any]) -> Any:
        """Return a part of the code. If it sums up the rows, as a mean or quantiles do, it is the fitted rows'."""
        if place in self.memory:
            return self.memory[place]
        value: Any = evaluate()
        if self.learning and (np.isscalar(value) or isinstance(value, np.ndarray | pd.Series | pd.Index)):
            is_length = isinstance(value, int) and value == self.rows
            if self.rows not in getattr(value, "shape", ()) and not is_length:
                self.memory[place] = value
        return value

    def call(self, place: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, with its state if it is one of formulaic's stateful transforms."""
        if not getattr(function, "__is_stateful_transform__", False):
            return self._followed(function, args, function(*args, **kwargs))
        state = self.memory.setdefault(("state", place), {})
        data, *rest = args
        gaps = self._gaps_in(data)
        if gaps.any() and not gaps.all():
            known = np.asarray(data)[~gaps]
            function(known, *rest, _state=state, **kwargs)
            data = np.where(gaps, known[0], data)
            self.gaps.append(gaps)
        return function(_counted(data), *rest, _state=state, **kwargs)

    def _followed(self, function: Any, args: tuple[Any, ...], result: Any) -> Any:
        """Return a call's result, having noted any gaps that a library turned into values without being asked."""
        library = "numpy" if isinstance(function, np.ufunc) else getattr(function, "__module__", None) or "numpy"
        if not library.startswith(("numpy", "pandas")) or _FILLS.fullmatch(getattr(function, "__name__", "")):
            return result
        return self._hidden(result, getattr(function, "__self__", None), *args)

    def _hidden(self, result: Any, *inputs: Any) -> Any:
        gaps = np.any([self._gaps_in(each) for each in inputs], axis=0)
        if not gaps.any() or getattr(result, "shape", ()) != (self.rows,):
            return result
        if result.dtype.kind != "b":
            self.gaps.append(gaps & ~self._gaps_in(result))
            return result
        self.guessed = True
        return result | gaps if self.guess else result & ~gaps

    def compare(self, name: str, left: Any, right: Any) -> Any:
        return self._hidden(getattr(operator, name)(left, right), left, right)

    def codes(self, owner: Any) -> Any:
        codes = owner.codes
        if np.shape(codes) == (self.rows,):
            self.gaps.append(np.asarray(codes) < 0)
        return codes

    def negate(self, value: Any) -> Any:
        if not np.isin(value, [0, 1]).all():
            raise ValueError("~ negates flags, and these values are not all 0 or 1")
        return value == 0


class Use(NamedTuple):
    """One place where code reads a column: straight into C() if `label`, or for its categories if `coded`."""

    name: str
    label: bool = False
    coded: bool = False


def _method(name: str, *arguments: ast.expr, keywords: Collection[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name("_run_", ast.Load()), name, ast.Load()), list(arguments), list(keywords))


class Code:
    """A factor's code, rewritten and compiled. `names` holds the columns behind the aliases of quoted names."""

    def __init__(
        self, text: str, names: Mapping[str, str], available: Collection[str], context: Mapping[str, Any]
    ) -> None:
        self._scope = {**TRANSFORMS, "C": _as_factor, **context}
        self._names, self._available, self._places = names, available, 0
        self.uses: list[Use] = []
        tree = ast.parse(text.strip(), mode="eval")
        self._bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self._bound |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        tree.body = self._rewrite(tree.body, tree, False)
        self._compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def __call__(self, run: Run, columns: list[pd.Series]) -> Any:
        """Evaluate the code, given a column for each of `uses`."""
        return eval(self._compiled, {**self._scope, "_run_": run, "_columns_": columns})

    def _column(self, node: ast.AST, parent: ast.AST) -> str | None:
        """Return the column that a node stands for. formulaic's own list misses those inside scale()."""
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return str(name)
            case ast.Name(name) if name not in self._bound and node is not getattr(parent, "func", None):
                known = name in self._scope or hasattr(builtins, name)
                is_module = name in ("np", "contr") and isinstance(parent, ast.Attribute)
                return None if is_module or (known and name not in self._available) else self._names.get(name, name)
        return None

    def _rewrite(self, node: Any, parent: Any, repeated: bool) -> Any:
        """Return a node's replacement. Code that is `repeated`, in a lambda or a loop, has no one value to keep."""
        name = self._column(node, parent)
        if name is not None:
            label = isinstance(parent, ast.Call) and getattr(parent.func, "id", "") == "C" and parent.args[:1] == [node]
            self.uses.append(Use(name, label, getattr(parent, "attr", "") == "cat"))
            return ast.Subscript(ast.Name("_columns_", ast.Load()), ast.Constant(len(self.uses) - 1), ast.Load())
        before = len(self.uses)
        repeated = repeated or isinstance(node, _SCOPES)
        for key, child in ast.iter_fields(node):
            parts = child if isinstance(child, list) else [child]
            parts = [self._rewrite(part, node, repeated) if isinstance(part, ast.AST) else part for part in parts]
            setattr(node, key, parts if isinstance(child, list) else parts[0])
        self._places += 1
        place = ast.Constant(self._places)
        if len(self.uses) > before and not repeated and isinstance(node, ast.Call | ast.Subscript):
            later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), _through_run(node, place))
            return _method("remembered", place, later)
        return node if repeated else _through_run(node, place)


def _through_run(node: Any, place: ast.Constant) -> Any:
    match node:
        case ast.Call(ast.Name("offset")):
            raise ValueError("offset() is not a part of these formulas. Put the offset in a column and pass offset=.")
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError("Inside a formula's Python code, such as I(x^2), ^ is not a power. Write ** instead.")
        case ast.Call(function, arguments, keywords):
            return _method("call", place, function, *arguments, keywords=keywords)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            return ast.BinOp(_method("counted", left), sign, _method("counted", right))
        case ast.Attribute(owner, "codes"):
            return _method("codes", owner)
        case ast.UnaryOp(ast.USub() as sign, operand):
            return ast.UnaryOp(sign, _method("counted", operand))
        case ast.UnaryOp(ast.Invert(), operand):
            return _method("negate", operand)
        case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
            return _method("compare", ast.Constant(_COMPARISONS[type(sign)]), left, right)
    return node
