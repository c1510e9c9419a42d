"""Parse formulas and their group terms, and object to the spellings that formulaic would read as something else."""

import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from math import comb
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from pymc_scorematch.arrays import MOST_PARAMETERS
from pymc_scorematch.errors import DataError, listing, report

_QUOTED = re.compile(r"""`([^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_ALIAS = re.compile(r"_quoted_\d+_")
_NAME = r"\s*(?:`[^`]+`|[^\W\d][\w.]*)\s*"


class Terms(NamedTuple):
    """One side of a formula, in which each quoted name has an alias that is a key of `names`.

    formulaic's own aliases replace signs by underscores, and so confuse names such as CD4+ and CD4-.
    """

    terms: Any
    names: Mapping[str, str]


def as_typed(code: str, names: Mapping[str, str]) -> str:
    """Put the quoted names back into some code."""
    return _ALIAS.sub(lambda found: f"`{names[found[0]]}`" if found[0] in names else found[0], code)


def first_line(error: Exception) -> str:
    """Return one of formulaic's messages without its coloured excerpt."""
    return str(error).partition("\n")[0]


def outline_of(formula: str) -> str:
    """Blank out Python code and what follows a quotation mark, leaving the formula's own operators in place."""
    text = _QUOTED.sub(lambda found: found[0][0].ljust(len(found[0]), "_"), formula)
    outline, depth = "", 0
    for sign in text:
        depth += sign in "([{" and (depth > 0 or sign == "{" or re.match(r"\w", outline[-1:]) is not None)
        outline += "_" if depth else sign
        depth -= depth > 0 and sign in ")]}"
    return outline


def _with_aliases(formula: str, available: Collection[str]) -> tuple[str, list[str], dict[str, str]]:
    """Return the formula, the columns that "." stands for, and the names behind their aliases."""
    outline = outline_of(formula)
    aliases = dict[str, str]()

    def alias(name: str, in_code: bool) -> str:
        if name.isidentifier() and not keyword.iskeyword(name) and not in_code:
            return name
        return aliases.setdefault(name, f"_quoted_{len(aliases)}_")

    text = _QUOTED.sub(lambda m: m[0] if m[1] is None else alias(m[1], outline[m.start()] != "`"), formula)
    left = formula[: max(outline.find("~"), 0)]
    columns = [alias(name, False) for name in available if f"`{name}`" not in left]
    return text, columns, {short: name for name, short in aliases.items()}


def _leaves(node: Any) -> list[str]:
    if hasattr(node, "args"):
        return [leaf for argument in node.args for leaf in _leaves(argument)] if node.args else ["."]
    return [] if node.kind.value == "value" else [node.token]


def _lost_powers(node: Any) -> Iterator[str]:
    """Yield each power of a single factor, which to a formula is that factor's interaction with itself."""
    if not hasattr(node, "args"):
        return
    sides = [set(_leaves(argument)) for argument in node.args]
    if len(sides) == 2 and "." not in sides[0]:
        if node.operator.symbol in ("**", "^") and len(sides[0]) == 1:
            yield f"I({min(sides[0])}**{getattr(node.args[1], 'token', 2)})"
        elif node.operator.symbol in ("*", ":") and min(map(len, sides)) == 1:
            yield from (f"I({factor}**2)" for factor in sides[0] & sides[1])
    for argument in node.args:
        yield from _lost_powers(argument)


def _expansion(node: Any, columns: Collection[str]) -> tuple[int, int, set[str]]:
    """Return bounds on a node's number of terms and on their order, and its factors, without expanding it."""
    if not getattr(node, "args", None):
        factors = set(columns if hasattr(node, "args") else _leaves(node))
        return len(factors), 1, factors
    parts = [_expansion(argument, columns) for argument in node.args]
    (left, left_order, left_factors), (right, right_order, right_factors) = parts[0], parts[-1]
    symbol, factors = node.operator.symbol, left_factors | right_factors
    count, order = left + right, max(left_order, right_order)
    if symbol in ("*", ":"):
        count, order = left * right + count * (symbol == "*"), left_order + right_order
    elif symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        power = min(int(power), left) if power.isdigit() else 1
        count, order = sum(comb(left, k + 1) for k in range(power)), left_order * power
    elif symbol in ("/", "in"):
        order = len(factors)
    elif symbol == "-":
        count = left
    return min(count, sum(comb(len(factors), k + 1) for k in range(min(order, len(factors))))), order, factors


@lru_cache(maxsize=64)
def _parsed(text: str, columns: tuple[str, ...], with_tree: bool) -> tuple[Any, Any]:
    context = {"__formulaic_variables_available__": list(columns)}
    tree = DefaultFormulaParser().get_ast(text, context=context) if with_tree else None
    count = 0 if tree is None else _expansion(tree, columns)[0]
    # The bound may count a term twice, or one that is taken away. Nearer the limit, the design has the last word.
    if count > 2 * MOST_PARAMETERS:
        raise DataError(
            f"The formula expands to about {count:,} terms, and the limit for a dense covariance is "
            f"{MOST_PARAMETERS:,} parameters. The sign * adds interactions of every order: join columns with +, or "
            "write (a + b + c)**2 for the pairs alone."
        )
    return Formula(text, _context=context), tree


def _check_brackets(formula: str) -> None:
    """Refuse a bracket that another kind closes, on which formulaic fails without saying why."""
    opened = []
    for sign in _QUOTED.sub("", formula):
        if sign in "([{":
            opened.append(sign)
        elif sign in ")]}" and opened and (pair := opened.pop() + sign) not in ("()", "[]", "{}"):
            raise ValueError(f"Cannot read the formula {formula!r}: a {pair[0]} is closed by a {pair[1]}.")


def _parse(formula: str, available: Collection[str]) -> tuple[Any, dict[str, str]]:
    if not isinstance(formula, str):
        raise TypeError(f'A formula must be text, as in "y ~ x"; got {type(formula).__name__}.')
    outline = outline_of(formula)
    if "|" in outline:
        raise ValueError(f'Cannot read the | in {formula!r}. Write group effects in brackets, as in "y ~ x + (1 | g)".')
    _check_brackets(formula)
    text, columns, names = _with_aliases(formula, available)
    multiplies = re.search("[*^:]", outline) is not None
    try:
        parsed, tree = _parsed(text, tuple(columns), multiplies)
    except (FormulaicError, SyntaxError) as error:
        hint = " Arithmetic belongs inside I(), as in I(x**0.5)." if multiplies else ""
        raise ValueError(f"Cannot read the formula {formula!r}: {as_typed(first_line(error), names)}{hint}") from error
    power = next(_lost_powers(tree), None)
    if power:
        report(
            "formula syntax",
            f"The formula {formula!r} has no power in it where it seems to: outside I(), the signs *, ** and ^ make "
            f"interactions, and a term times itself is that term. Write {as_typed(power, names)}.",
        )
    return parsed, names


def two_sided(formula: str, available: Collection[str]) -> tuple[Terms, Terms]:
    """Return the terms of the responses and of the covariates."""
    if isinstance(formula, str) and re.match(r"[^~]*([-*/:^%]|\+\s*\d)[^~]*~", outline_of(formula)):
        raise ValueError('Left of "~", + separates responses and nothing is arithmetic. Write it as "I(y - 1) ~ x".')
    parsed, names = _parse(formula, available)
    if not hasattr(parsed, "lhs") or not len(parsed.lhs) or not len(parsed.rhs):
        raise ValueError(f'The formula needs a response and at least an intercept, as in "y ~ 1"; got {formula!r}.')
    return Terms(parsed.lhs, names), Terms(parsed.rhs, names)


def one_sided(name: str, formula: str, available: Collection[str]) -> Terms:
    """Return the terms of the formula for `name`, which has no response."""
    usage = f'Write {name}="~ 1" for one value in all rows or {name}="~ x + z" for covariates, or leave it out'
    if not isinstance(formula, str):
        raise TypeError(f"{name} takes a formula as text; got {formula!r}. {usage}.")
    if "|" in outline_of(formula):
        raise ValueError(
            f"Cannot read the | in {name}={formula!r}. Group terms go in the main formula only. For effects on another "
            "parameter, write the model in PyMC with score_matching."
        )
    parsed, names = _parse(formula, available)
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        advice = f" {usage}." if name.isidentifier() and not name.startswith("beta_") else ""
        raise ValueError(f'The {name} formula has terms but no response, as in "~ x"; got {formula!r}.{advice}')
    if name in ("zero_inflation", "hurdle") and re.search(r"(?<![\w.])\.(?![\w.])", outline_of(formula)):
        report(
            "formula syntax",
            f'In {name}, "." stands for every other column of the data ({listing(available)}), and not, as in glmmTMB, '
            "for the terms of the main formula. Write the terms out.",
        )
    return Terms(parsed, names)


class GroupTerm(NamedTuple):
    """The columns whose labels make up a group, and the one-sided formula of what varies between groups."""

    columns: tuple[str, ...]
    varying: str
    correlated: bool = True

    @property
    def name(self) -> str:
        return ":".join(self.columns).replace("/", "_")

    @property
    def key(self) -> str:
        """The name of its formula, among a regression's others."""
        return f"(... | {self.name})"


def _groupings(text: str, term: str) -> list[tuple[str, ...]]:
    """Read a:b as one grouping, and a/b as a and a:b."""
    if not re.fullmatch(rf"{_NAME}([:/]{_NAME})*", text):
        raise ValueError(
            f"In {term}, the right of | must name columns, as g, a:b and a/b do. Any column is read as labels, so it "
            "needs no C(). Crossed groups have a term each: (1 | a) + (1 | b)."
        )
    found, columns = [], list[str]()
    for name, sign in re.findall(rf"({_NAME})([:/]?)", text):
        columns.append(name.strip().strip("`"))
        found += [] if sign == ":" else [tuple(dict.fromkeys(columns))]
    return found


def _merged(terms: list[GroupTerm]) -> list[GroupTerm]:
    """Join (1 | g) + (0 + x | g) into (1 + x || g), and drop a term that is repeated."""
    found: dict[frozenset[str], GroupTerm] = {}
    for term in terms:
        key = frozenset(term.columns)
        first = found.setdefault(key, term)
        if first[1:] == term[1:]:
            continue
        slopes = [re.fullmatch(rf"~ (?:0 ?\+|- ?1 ?\+)({_NAME})|~ 1", each.varying) for each in (first, term)]
        if not slopes[1] or (first.correlated and not slopes[0]):
            raise ValueError(
                f"The formula has several terms for the groups of {term.name}. Join them: (1 + x | {term.name}) has "
                f"correlated effects, and (1 + x || {term.name}) independent ones."
            )
        found[key] = GroupTerm(first.columns, f"{first.varying} + {(slopes[1][1] or '1').strip()}", False)
    return list(found.values())


def _refuse_second_part(formula: str, outline: str) -> None:
    """Show how to write pscl's "y ~ x | z", which does not say whether it is zero inflation or a hurdle."""
    for bar in re.finditer(r"\|", outline):
        before = outline[: bar.start()]
        if "~" in before and before.count("(") == before.count(")"):
            first, second = formula[: bar.start()].strip(), formula[bar.end() :].strip(" |")
            raise ValueError(
                f'Cannot read the | in {formula!r}. For a model of the zeros, write "{first}" with '
                f'zero_inflation="~ {second}" or hurdle="~ {second}". Group effects go in brackets, as in (1 | g).'
            )


def split_groups(formula: str) -> tuple[str, list[GroupTerm]]:
    """Return a formula without its group terms, and those."""
    if not isinstance(formula, str) or "|" not in (outline := outline_of(formula)):
        return formula, []
    _refuse_second_part(formula, outline)
    terms, rest, done, depth, start = [], "", 0, 0, 0
    for at, sign in enumerate(outline):
        start = at if sign == "(" and not depth else start
        depth += (sign == "(") - (sign == ")")
        if sign != ")" or depth or not (bar := re.search(r"\|\|?", outline[start:at])):
            continue
        before = outline[:start].rstrip()
        term = formula[start : at + 1]
        if "~" not in before or before[-1] not in "~+" or outline[at + 1 :].strip()[:1] not in "+-":
            raise ValueError(f'Add the group term {term} to the right of "~" by itself, as in "y ~ x + (1 | g)".')
        varying = formula[start + 1 : start + bar.start()].strip()
        groupings = _groupings(formula[start + bar.end() : at], term)
        terms += [GroupTerm(columns, f"~ {varying}", bar[0] == "|") for columns in groupings]
        rest += formula[done : len(before) - 1] + ("~ 1" if before[-1] == "~" else "")
        done = at + 1
    return rest + formula[done:], _merged(terms)
