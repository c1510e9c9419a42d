"""The families that `Regression` knows by name. Each is the `FAMILY` of the module of that name in this folder."""

from collections.abc import Callable
from importlib import import_module

from pymc_scorematch.predictors.declaration import Family

_NAMES = (
    "cmp",
    "cmp_mean",
    "negative_binomial",
    "poisson",
    "bernoulli",
    "truncated_normal",
    "dirichlet",
    "von_mises",
    "von_mises_fisher",
    "count_graph",
    "ordinal_graph",
    "mixed_graph",
)
FAMILIES: dict[str, Family] = {name: import_module(f"{__package__}.{name}").FAMILY for name in _NAMES}


def families_that(suit: Callable[[Family], object]) -> str:
    """List some families' names, for a message."""
    return ", ".join(f'"{name}"' for name, family in FAMILIES.items() if suit(family))
