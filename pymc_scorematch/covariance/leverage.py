"""Say when a few rows, or few clusters, make HC0 or HC1 much too small."""

import numpy as np

from pymc_scorematch.covariance.jackknife import jackknife_meat
from pymc_scorematch.covariance.sandwich import Sandwich, Settings
from pymc_scorematch.errors import listing
from pymc_scorematch.matrices import Spectrum, block, relative_spectrum
from pymc_scorematch.problems.problem import Problem, TotalLoss

# At this ratio of standard errors, a 95% interval covers 81%.
_MUCH = 1.5
_FEW_CLUSTERS = 16
# The jackknife's work, in rows times responses times parameters: always done, and done on suspicion.
_LITTLE, _MOST = 100_000, 20_000_000
_SAMPLED = 2000


def _is_concentrated(problem: Problem, found: Sandwich) -> bool:
    """Say whether a sample of the rows misses most of the curvature in some direction, which a few others hold."""
    total, used = np.zeros_like(found.bread), problem.in_loss
    for index, term in enumerate(problem.terms):
        rows = np.arange(0, len(term.y), -(-len(term.y) // _SAMPLED))
        rate = (np.arange(len(problem.terms)) == index) * term.learning_rate * len(term.y) / len(rows)
        total += TotalLoss(problem.on_rows(index, rows), rate).expand(found.theta).hessian
    shares = relative_spectrum(block(total, used), block(found.bread, used))[0]
    return bool(shares.min() < 0.6 or shares.max() > 2)


def _shortfalls(problem: Problem, settings: Settings, found: Sandwich) -> np.ndarray:
    """Return HC3's standard errors over the chosen ones, or ones where that would take long or is sure to be near 1."""
    used, ratios = problem.in_loss, np.ones(len(found.theta))
    work = sum(term.y.size for term in problem.terms) * len(used) * (1 + len(used) // 50)
    if work > _MOST or (work > _LITTLE and not _is_concentrated(problem, found)):
        return ratios
    natural = problem.space.natural(np.eye(len(ratios)))[np.ix_(used, used)]
    outer = Spectrum(block(found.bread, used)).solve(natural.T)
    meats = jackknife_meat(problem, found.theta, found.bread, settings.clusters), found.meat
    wide, chosen = (np.einsum("ij,ij->j", outer, block(meat, used) @ outer) for meat in meats)
    ratios[used] = np.sqrt(wide / chosen)
    return ratios


def leverage_cautions(problem: Problem, settings: Settings, found: Sandwich | None) -> list[str]:
    """Return a caution if the covariance is much too small. `found` is the loss at its own minimum, if it has one."""
    if settings.cov_type == "HC3":
        return []
    if settings.clusters is not None and settings.clusters.count < _FEW_CLUSTERS:
        return [
            f"With only {settings.clusters.count} clusters, {settings.cov_type} standard errors are too small and "
            'intervals too narrow. Use cov_type="HC3".'
        ]
    # On an edge, or where one row determines a parameter, there is already a warning about the standard errors.
    if found is None or found.unmeasured.any() or problem.space.at_bound(found.theta).any():
        return []
    ratios = _shortfalls(problem, settings, found)
    if not (short := np.flatnonzero(ratios > _MUCH)).size:
        return []
    names = listing(f"{problem.space.labels[i]} ({ratios[i]:.1f} times)" for i in short)
    return [
        f"A few {'rows' if settings.clusters is None else 'clusters'} have so much leverage that {settings.cov_type} "
        f'standard errors are much too small. The jackknife gives larger ones for {names}. Use cov_type="HC3".'
    ]
