"""The entries of the API reference: each public name, and each method that `docs/api.rst` shows."""

import inspect
import re

import pymc_scorematch as pms
from tests.support import ROOT

DIRECTIVE = re.compile(r"\.\. auto\w+:: (\w+)(\(\))?(?:\n +:members:(.*))?")


def _methods(cls, listed):
    names = listed.replace(",", " ").split() or [name for name in dir(cls) if not name.startswith("_")]
    return {f"{cls.__name__}.{name}": getattr(cls, name) for name in names if callable(getattr(cls, name, None))}


def _read():
    entries, results = {}, set()
    for found in DIRECTIVE.finditer((ROOT / "docs" / "api.rst").read_text()):
        name, is_result, members = found.groups()
        entries[name] = getattr(pms, name)
        results |= {name} if is_result else set()
        entries |= {} if members is None else _methods(entries[name], members)
    return entries, results


# Users get a result from a function, and never call its class.
ENTRIES, RESULTS = _read()


def section(name, heading):
    """Return the text of a numpydoc section, or None."""
    pattern = rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)"
    found = re.search(pattern, inspect.getdoc(ENTRIES[name]) or "", re.DOTALL | re.MULTILINE)
    return found and found[1]


def described_parameters(name):
    lines = re.findall(r"^(\S[^:\n]*)", section(name, "Parameters") or "", re.MULTILINE)
    return {word for line in lines for word in re.findall(r"\w+", line)}


def parameters(name):
    entry = ENTRIES[name]
    if name in RESULTS or (inspect.isclass(entry) and issubclass(entry, BaseException)):
        return set()
    return set(inspect.signature(entry).parameters) - {"self"}
