"""Where the classes and functions that stored results name now live.

A pickle names each by the module that it had when the result was stored. Whoever moves one changes its line here.
`Fit`, `GroupFit`, `Regression` and `Bootstrap` are found by the user's own `pickle.load`, so they cannot move.
"""

import io
import pickle
from typing import Any

HOMES = {
    "calibration.adjustment": ["Adjustment"],
    "calibration.calibrated_model": ["Calibration"],
    "densities.base": ["BaseDensity"],
    "densities.custom": ["Density", "Weighted"],
    "densities.zeros": ["Hurdle", "ZeroInflated"],
    "engine.space": ["Basis"],
    "families.cmp": ["CMP", "cmp_log_total"],
    "families.cmp_mean": ["MeanCMP", "cmp_log_rate", "mean_cmp_log_total"],
    "families.count_graph": ["CountGraph"],
    "families.negative_binomial": [
        "NegativeBinomial",
        "log_product",
        "log_product_from",
        "negative_binomial_log_total",
    ],
    "families.ordinal_graph": ["OrdinalGraph"],
    "families.poisson": ["Poisson"],
    "families.truncated_normal": ["TruncatedMvNormal", "TruncatedNormal", "normal_log_total"],
    "formula.regression": ["Regression"],
    "losses.base": ["Loss"],
    "losses.continuous": ["ContinuousLoss"],
    "losses.discrete": ["DiscreteLoss"],
    "losses.moves": ["MovesLoss"],
    "losses.robust": ["RobustLoss"],
    "losses.zeros": ["LikelihoodLoss", "ZeroApartLoss"],
    "predictors.declaration": ["Family"],
    "densities.simulation": ["simulate"],
    "supports.base": ["Move", "Support"],
    "supports.box": ["Integers", "Interval", "Reals"],
    "supports.curved": ["Circle", "Simplex", "Sphere"],
    "supports.regions": ["Columns", "Membership", "Region"],
    "symbolic.jets": ["Jet"],
    "symbolic.tracing": ["Template"],
    "term": ["Marker", "Term"],
}
_HOME_OF = {name: f"pymc_scorematch.{module}" for module, names in HOMES.items() for name in names}
# A calibrated model of format 2 held a special dictionary, and a check that it never got to call.
_STAND_INS = {"_Starts": dict, "_checked_logp": tuple, "check_fresh": tuple}


class Reader(pickle.Unpickler):
    """Reads a pickle of any release."""

    def __init__(self, packed: bytes) -> None:
        super().__init__(io.BytesIO(packed))

    def find_class(self, module: str, name: str) -> Any:
        if not module.startswith("pymc_scorematch."):
            return super().find_class(module, name)
        return _STAND_INS.get(name) or super().find_class(_HOME_OF.get(name.partition(".")[0], module), name)
