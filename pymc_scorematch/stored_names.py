"""The names by which pickles find the package's classes and functions, in this release and in earlier ones.

A pickle names a class by its module. Whatever users can store has the module `pymc_scorematch`, so that moving it
breaks nothing. Earlier releases wrote the modules of their day, and each still answers to every stored name.
"""

import sys
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.calibration.calibrated_model import Calibration
from pymc_scorematch.compat import HiddenStarts
from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.units import Clusters, Units
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.fields import Site
from pymc_scorematch.display import Summary
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import ImproperDensityError, UnidentifiedError
from pymc_scorematch.families.cmp import cmp_log_total
from pymc_scorematch.families.cmp_mean import cmp_log_rate, mean_cmp_log_total
from pymc_scorematch.families.negative_binomial import log_product, log_product_from, negative_binomial_log_total
from pymc_scorematch.families.truncated_normal import normal_log_total
from pymc_scorematch.fitting.groups import GroupFit
from pymc_scorematch.fitting.hypotheses import FTest, HotellingTest
from pymc_scorematch.graphs import Graph
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.robust import RobustLoss
from pymc_scorematch.losses.zeros import LikelihoodLoss, ZeroApartLoss
from pymc_scorematch.networks.comparison import NetworkTest
from pymc_scorematch.predictors.priors import EntriesRV
from pymc_scorematch.supports.base import Flow
from pymc_scorematch.supports.box import Box, MixedBox
from pymc_scorematch.supports.shapes import Membership
from pymc_scorematch.symbolic.jets import Jet
from pymc_scorematch.symbolic.structure import substitute, unknowns
from pymc_scorematch.symbolic.tracing import Template
from pymc_scorematch.term import Marker, Term

_PACKAGE = "pymc_scorematch"
# What the public classes hold, return or derive from.
_HELD = (
    Adjustment,
    BaseDensity,
    Basis,
    Box,
    Calibration,
    Clusters,
    EntriesRV,
    Graph,
    Neighbours,
    Site,
    Units,
    FTest,
    Flow,
    GroupFit,
    HotellingTest,
    ImproperDensityError,
    Jet,
    LikelihoodLoss,
    Loss,
    Marker,
    Membership,
    MixedBox,
    NetworkTest,
    RobustLoss,
    Summary,
    Template,
    Term,
    UnidentifiedError,
    ZeroApartLoss,
    cmp_log_rate,
    cmp_log_total,
    log_product,
    log_product_from,
    mean_cmp_log_total,
    negative_binomial_log_total,
    normal_log_total,
    substitute,
    unknowns,
)
# The modules in which an earlier release defined a stored name that is no longer there.
_FORMER_MODULES = """
    calibration.calibrated_model compat densities.cmp densities.count_graph densities.gaussian
    densities.negative_binomial densities.ordinal_graph densities.simulation densities.weighted densities.zeros
    fitting.adjustment formula.family formula.links formula.network formula.network_comparison graphs.jets
    graphs.marker graphs.probing graphs.structure graphs.tracing laws.cmp laws.gaussian laws.mean_link
    laws.negative_binomial losses.discrete losses.likelihood problems.basis simulation supports supports.curved
    supports.flows supports.regions tables
""".split()  # noqa: SIM905
STORED: dict[str, Any] = {}


def _plain_logp(model: Any, check: Any, *args: Any, **kwargs: Any) -> Any:
    return type(model).logp(model, *args, **kwargs)


# A calibrated model of 0.2.0 checked its data in `logp`. Its terms now do that.
_RETIRED = {"_Starts": HiddenStarts, "_checked_logp": _plain_logp, "check_fresh": _plain_logp}


def _find(module: str, name: str) -> Any:
    if name not in STORED | _RETIRED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return (STORED | _RETIRED)[name]


def _answer_in(name: str) -> None:
    """Have a module, or a stand-in for one that has gone, find the stored names that it lacks."""
    if name not in sys.modules:
        _answer_in(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
        sys.modules[name].__path__ = []
    vars(sys.modules[name])["__getattr__"] = partial(_find, name)


def register(public: Iterable[Any]) -> None:
    """Give the public classes, and all that they hold, the package's own name."""
    for each in (*public, *_HELD, HiddenStarts):
        STORED[each.__name__] = each
        each.__module__ = _PACKAGE
    for name in (_PACKAGE, *(f"{_PACKAGE}.{module}" for module in _FORMER_MODULES)):
        _answer_in(name)
