"""How near a result must be to a stored one. What was stored stays exact, and what is worked out again may move.

An iterative solver stops short of its solution, so a tighter rule would forbid making a solver better.
"""

import numpy as np

# In standard errors, and as a share of the standard error.
ESTIMATE_MOVE = 0.05
SE_MOVE = 0.05


def _has_moved(found, recorded, allowed):
    """Mark what is further off than allowed. Without a standard error, as on a bound, only rounding is allowed."""
    allowed = np.where(np.isfinite(allowed), allowed, 0)
    return ~np.isclose(found, recorded, rtol=1e-14, atol=allowed + 1e-15, equal_nan=True)


def moved(table, recorded):
    """Return the labels of the estimates that have left the recorded ones, and those of the standard errors."""
    se = np.array(recorded["se"])
    estimates = _has_moved(table["estimate"], recorded["estimate"], ESTIMATE_MOVE * se)
    errors = _has_moved(table["se"], se, SE_MOVE * se)
    return list(table.index[estimates]), list(table.index[errors])


def assert_as_stored(table, expected):
    """Estimates are read from the file. The other columns are worked out from it, and so carry rounding."""
    np.testing.assert_array_equal(table["estimate"], expected[:, 0])
    np.testing.assert_allclose(table, expected)


def assert_same_replicates(again, stored):
    """Hold each replicate of a bootstrap to the stored one, in the standard errors of the fit."""
    assert again.failures.keys() == stored.failures.keys()
    assert set(again.replicates) == set(stored.replicates)
    for name, values in stored.replicates.items():
        allowed = ESTIMATE_MOVE * np.asarray(stored.fit.se[name])
        assert not _has_moved(again.replicates[name].to_numpy(), values.to_numpy(), allowed).any(), name
