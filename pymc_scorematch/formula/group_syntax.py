"""Take the group terms, such as (1 + x | g), out of a formula."""

import re
from typing import NamedTuple

from pymc_scorematch.formula.syntax import outline_of

_NAME = r"\s*(?:`[^`]+`|[^\W\d][\w.]*)\s*"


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
        first = found.setdefault(key := frozenset(term.columns), term)
        if first.varying == term.varying:
            continue
        slopes = [re.fullmatch(rf"~ (?:0 ?\+|- ?1 ?\+)({_NAME})|~ 1", each.varying) for each in (first, term)]
        if not slopes[1] or (first.correlated and not slopes[0]):
            raise ValueError(
                f"The formula has several terms for the groups of {term.name}. Join them: (1 + x | {term.name}) has "
                f"correlated effects, and (1 + x || {term.name}) independent ones."
            )
        found[key] = GroupTerm(first.columns, f"{first.varying} + {(slopes[1][1] or '1').strip()}", False)
    return list(found.values())


def split_groups(formula: str) -> tuple[str, list[GroupTerm]]:
    """Return a formula without its group terms, and those."""
    if not isinstance(formula, str) or "|" not in (outline := outline_of(formula)):
        return formula, []
    terms, rest, done, depth, start = [], "", 0, 0, 0
    for at, sign in enumerate(outline):
        start = at if sign == "(" and not depth else start
        depth += (sign == "(") - (sign == ")")
        if sign != ")" or depth or not (bar := re.search(r"\|\|?", outline[start:at])):
            continue
        before, term = outline[:start].rstrip(), formula[start : at + 1]
        if "~" not in before or before[-1] not in "~+" or outline[at + 1 :].strip()[:1] not in "+-":
            raise ValueError(f'Add the group term {term} to the right of "~" by itself, as in "y ~ x + (1 | g)".')
        varying = formula[start + 1 : start + bar.start()].strip()
        groupings = _groupings(formula[start + bar.end() : at], term)
        terms += [GroupTerm(columns, f"~ {varying}", bar[0] == "|") for columns in groupings]
        rest += formula[done : len(before) - 1] + ("~ 1" if before[-1] == "~" else "")
        done = at + 1
    return rest + formula[done:], _merged(terms)
