"""Random PyTensor graphs, and random predictors, of the kinds that users write."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

SIZE = 4
# Each takes two vectors, of which either may hold small whole numbers or flags.
OPERATIONS = {
    "sum": lambda a, b: a + b,
    "sum of three": lambda a, b: pt.add(a, a, b),
    "difference": lambda a, b: 3 - a * 1.0 - b,
    "product": lambda a, b: a * b,
    "product of three": lambda a, b: pt.mul(a, a, b),
    "quotient": lambda a, b: a / (1.5 + pt.sqr(b * 1.0)),
    "square": lambda a, b: (a * 0.25) ** 2,
    "mask": lambda a, b: a * (b > 0.1),
    "sigmoid": lambda a, b: pt.sigmoid(a * np.float64(1)),
    "log sigmoid": lambda a, b: pt.log(pt.sigmoid(a * np.float64(-1))),
    "softplus": lambda a, b: pt.softplus(a * np.float64(0.5)),
    "log sum": lambda a, b: pt.logaddexp(a * np.float64(1), b),
    "tanh": lambda a, b: pt.tanh(a * np.float64(0.1)),
    "log factorial": lambda a, b: pt.gammaln(pt.sqr(a * np.float64(0.1)) + 1),
    "switch": lambda a, b: pt.switch(a > 0.1, a, b),
    "clip": lambda a, b: pt.clip(a * np.float64(1), -0.7, 1.3),
    "total": lambda a, b: a.sum() + b,
    "running total": lambda a, b: pt.cumsum(a * np.float64(1)),
    "gather": lambda a, b: a[np.array([2, 0, 0, 3])],
    "scatter": lambda a, b: (a * np.float64(1))[1:3].inc(b[:2]),
    "matrix": lambda a, b: pt.outer(a * np.float64(0.1), b) @ np.linspace(-1, 1, SIZE),
    "guarded index": lambda a, b: _guarded() * a + b,
    "branches": lambda a, b: pytensor.ifelse(b[0] > 0.1, pt.tanh(a * np.float64(0.1)), b * np.float64(0.5) + a),
    "crossed clip": lambda a, b: pt.clip(a * np.float64(1), b * np.float64(0.1), 0.35),
}


def _guarded():
    """Read an entry that does not exist, in the branch that is not taken."""
    table, index = pytensor.shared(np.linspace(0, 1, SIZE)), pytensor.shared(np.int64(SIZE))
    return pytensor.ifelse(index < SIZE, table[index], table.mean())


def random_graph(rng):
    """Return a vector, a scalar function of it, and the names of that function's operations."""
    theta = pt.tensor("theta", shape=(SIZE,), dtype="float64")
    data = [rng.integers(0, 120, SIZE).astype(dtype) for dtype in ("int8", "uint8", "int64")] + [rng.random(SIZE) < 0.5]
    nodes = [theta, theta[::-1], *(pytensor.shared(values, shape=(SIZE,)) for values in data)]
    names = rng.choice(list(OPERATIONS), 6).tolist()
    for name in names:
        first, second = (nodes[index] for index in rng.integers(len(nodes), size=2))
        # Only PyTensor's rewrites would decide where a result in small whole numbers overflows.
        is_small = "float64" not in (first.dtype, second.dtype) and "int64" not in (first.dtype, second.dtype)
        nodes.append(OPERATIONS[name](first, second.astype("int64") if is_small else second))
    return theta, sum((node * theta).sum() for node in nodes[-len(names) :]), names


def _by_level(x, curve):
    """A curve over a few levels of x, which the rows then look up."""
    levels, index = np.unique(np.round(4 * (x - x.mean()) / x.std()), return_inverse=True)
    return (pm.Normal("height", 0, 1, initval=0.3) * curve(levels))[index]


# Each creates its variables, and gives what it adds to the linear predictor.
PREDICTORS = {
    "none": None,
    "step": lambda x: _by_level(x, lambda at: pt.sigmoid((at - pm.Normal("place", 0.5, 0.2)) / 0.02)),
    "bump": lambda x: _by_level(x, lambda at: pt.exp(-pt.sqr(at - pm.Normal("place", 0.5, 0.2)) * 3)),
    "ramp": lambda x: _by_level(x, lambda at: pt.softplus(30 * (at - pm.Normal("place", 0.5, 0.2))) / 300),
}
