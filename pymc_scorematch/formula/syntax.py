"""Parse formulas, and refuse the spellings that formulaic would read as something else."""

import ast
import builtins
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

_STEP_FUNCTIONS = {"floor", "ceil", "round", "rint", "trunc", "sign", "cut", "digitize", "astype", "isin", "between"}


class Use(NamedTuple):
    """One place where a factor reads a column.

    `wrapper` is the function whose first argument it is, and `stepped` says that it passes through a
    comparison or a rounding.
    """

    name: str
    wrapper: str | None = None
    stepped: bool = False


def _check_code(node: ast.AST, code: str) -> None:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "offset":
        raise ValueError("offset() is not a part of these formulas. Put the offset in a column and pass offset=.")
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise ValueError(f"{code} is Python code, in which ^ is not a power. Write ** instead.")
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert) and isinstance(node.operand, ast.Name):
        raise ValueError(f"In {code}, ~ would not negate the column, since flags are read as 0 and 1. Write (b == 0).")


def _is_step(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).rsplit(".", 1)[-1] in _STEP_FUNCTIONS
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)


def _uses_in_code(code: str) -> Iterator[Use]:
    quoted = re.findall(r"`([^`]*)`", code)
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda match: f"_quoted_{quoted.index(match[1])}", code).strip())
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    functions = {call.func for call in calls}
    wrappers: dict[ast.AST, str] = {call.args[0]: ast.unparse(call.func) for call in calls if call.args}
    stepped = {inner for node in ast.walk(tree) if _is_step(node) for inner in ast.walk(node)}
    for node in ast.walk(tree):
        _check_code(node, code)
        if isinstance(node, ast.Name) and node not in functions:
            name = quoted[int(node.id[8:])] if node.id.startswith("_quoted_") else node.id
            yield Use(name, wrappers.get(node), node in stepped)
        elif isinstance(node, ast.Constant) and wrappers.get(node) == "Q":
            yield Use(str(node.value), None, node in stepped)


def columns_used(factor: Any, available: Collection[str], context: Collection[str]) -> list[Use]:
    """List the columns in a factor. formulaic's own list misses those inside scale(), and cuts names at dots."""
    if factor.eval_method.value == "lookup":
        return [Use(factor.expr)]
    others = {*context, *TRANSFORMS, *vars(builtins)}
    return [use for use in _uses_in_code(factor.expr) if use.name in available or use.name not in others]


def first_line(error: Exception) -> str:
    """Return one of formulaic's messages without its coloured excerpt."""
    return str(error).splitlines()[0]


def _outline(formula: str) -> str:
    """Blank out quoted names and Python code, leaving the formula's own operators."""
    text, count = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\{[^}]*\}", "_", formula), 1
    while count:
        text, count = re.subn(r"(?<=\w)\((?:[^()]|(?<!\w)\([^()]*\))*\)", "", text)
    return text


def _parse(formula: str, available: Collection[str]) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f'A formula must be text, as in "y ~ x"; got {type(formula).__name__}.')
    if "|" in _outline(formula):
        raise ValueError(
            "Formulas have no group effects such as (1 | g). Pass cluster= for dependent rows, or write the "
            "hierarchical model in PyMC with score_matching."
        )
    try:
        return Formula(formula, _context={"__formulaic_variables_available__": list(available)})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {first_line(error)}") from error


def two_sided(formula: str, available: Collection[str]) -> tuple[Any, Any]:
    """Return the terms of the responses and of the covariates."""
    parsed = _parse(formula, available)
    if not hasattr(parsed, "lhs") or not len(parsed.lhs) or not len(parsed.rhs):
        raise ValueError(f'The formula needs a response and at least an intercept, as in "y ~ 1"; got {formula!r}.')
    if re.search(r"[-*/:^%]|\+\s*\d", _outline(formula).split("~")[0]):
        raise ValueError('Left of "~", + separates responses and nothing is arithmetic. Write it as "I(y - 1) ~ x".')
    return parsed.lhs, parsed.rhs


def one_sided(name: str, formula: str, available: Collection[str]) -> Any:
    """Return the terms of the formula for `name`, which has no response."""
    parsed = _parse(formula, available)
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise ValueError(f'The {name} formula has terms but no response, as in "~ x"; got {formula!r}.')
    return parsed
