"""Score matching for PyMC: regression without the normalising constant."""

from pymc_scorematch import stored_names
from pymc_scorematch.calibration.calibrate import calibrate
from pymc_scorematch.densities.base import simulate
from pymc_scorematch.densities.counts import Hurdle, ZeroInflated
from pymc_scorematch.densities.custom import Density, Weighted
from pymc_scorematch.densities.fields import Field
from pymc_scorematch.diagnostics.dependence import dependence_test, plot_field
from pymc_scorematch.diagnostics.network_plot import plot_centrality, plot_network
from pymc_scorematch.diagnostics.plots import (
    plot_bootstrap,
    plot_mean,
    plot_pit,
    plot_residuals,
    plot_rootogram,
    plot_uncertainty,
)
from pymc_scorematch.diagnostics.residuals import dispersion_test, pit, quantile_residuals
from pymc_scorematch.errors import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceError,
    DataError,
    Finding,
    ReliabilityWarning,
)
from pymc_scorematch.families.bernoulli import Bernoulli
from pymc_scorematch.families.cmp import CMP
from pymc_scorematch.families.cmp_mean import MeanCMP
from pymc_scorematch.families.count_graph import CountGraph
from pymc_scorematch.families.dirichlet import Dirichlet
from pymc_scorematch.families.mixed_graph import MixedGraph
from pymc_scorematch.families.negative_binomial import NegativeBinomial
from pymc_scorematch.families.ordinal_graph import OrdinalGraph
from pymc_scorematch.families.poisson import Poisson
from pymc_scorematch.families.truncated_normal import TruncatedMvNormal, TruncatedNormal
from pymc_scorematch.families.von_mises import VonMises
from pymc_scorematch.families.von_mises_fisher import VonMisesFisher
from pymc_scorematch.fitting.fit_map import fit_map
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.formula.regression import Regression
from pymc_scorematch.graphs import neighbours
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.losses.moves import DiscreteLoss, MovesLoss
from pymc_scorematch.networks.evidence import Network
from pymc_scorematch.posterior.comparison import compare_uncertainty
from pymc_scorematch.posterior.predictive import sample_posterior_predictive, sample_prior_predictive
from pymc_scorematch.posterior.sampling import sample
from pymc_scorematch.posterior.uncertainty import derive
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.resampling.bootstrap import Bootstrap, bootstrap
from pymc_scorematch.resampling.cross_validation import cross_validate
from pymc_scorematch.resampling.leave_one_out import compare, loo
from pymc_scorematch.supports.base import Move, Support
from pymc_scorematch.supports.box import Integers, Interval, Reals
from pymc_scorematch.supports.shapes import Circle, Columns, Region, Simplex, Sphere
from pymc_scorematch.term import pointwise_loss, score_matching

__version__ = "0.4.0"

__all__ = [
    "CMP",
    "ApproximationWarning",
    "Bernoulli",
    "Bootstrap",
    "BoundaryWarning",
    "Circle",
    "Columns",
    "ContinuousLoss",
    "ConvergenceError",
    "CountGraph",
    "DataError",
    "Density",
    "Dirichlet",
    "DiscreteLoss",
    "Family",
    "Field",
    "Finding",
    "Fit",
    "Hurdle",
    "Integers",
    "Interval",
    "MeanCMP",
    "MixedGraph",
    "Move",
    "MovesLoss",
    "NegativeBinomial",
    "Network",
    "OrdinalGraph",
    "Poisson",
    "Reals",
    "Region",
    "Regression",
    "ReliabilityWarning",
    "Simplex",
    "Sphere",
    "Support",
    "TruncatedMvNormal",
    "TruncatedNormal",
    "VonMises",
    "VonMisesFisher",
    "WaldTest",
    "Weighted",
    "ZeroInflated",
    "bootstrap",
    "calibrate",
    "compare",
    "compare_uncertainty",
    "cross_validate",
    "dependence_test",
    "derive",
    "dispersion_test",
    "fit_map",
    "loo",
    "neighbours",
    "pit",
    "plot_bootstrap",
    "plot_centrality",
    "plot_field",
    "plot_mean",
    "plot_network",
    "plot_pit",
    "plot_residuals",
    "plot_rootogram",
    "plot_uncertainty",
    "pointwise_loss",
    "quantile_residuals",
    "sample",
    "sample_posterior_predictive",
    "sample_prior_predictive",
    "score_matching",
    "simulate",
]

stored_names.register(globals()[name] for name in __all__)
