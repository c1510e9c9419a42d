"""The time and memory of fitting networks, against one statsmodels logistic regression for each item.

Times are the processor's, with one BLAS thread on both sides.
"""

import time
import tracemalloc

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import pymc_scorematch as pms
from benchmarks import harness
from benchmarks.network_settings import Network

# The network, its rows, its priors, and the rounds that it is timed for.
CASES = [(Network(25), 2400, None, 9), (Network(25, 6), 2400, None, 3), (Network(90), 5000, None, 1)]


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_megabytes(work):
    tracemalloc.start()
    try:
        return seconds(work), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def measure(network, rows, priors, rounds):
    data = network.draw(rows, np.random.default_rng(harness.SEED))
    binary = 1.0 * (data[network.names].to_numpy() >= network.levels / 2)
    designs = [sm.add_constant(np.delete(binary, j, axis=1)) for j in range(network.items)]

    def ours():
        return pms.Regression(network.formula, data, "ordinal_graph", priors=priors).fit(progressbar=False).se

    def peer():
        return [sm.Logit(y, x).fit(disp=0).bse for y, x in zip(binary.T, designs, strict=True)]

    traced, memory = peak_megabytes(ours)
    # Tracing slows Python but not BLAS, so a fit too long to repeat keeps the time of its traced run.
    times = np.array([(seconds(ours) if rounds > 1 else traced, seconds(peer)) for _ in range(rounds)])
    parameters = len(network.truth) + network.items * (network.levels - 1)
    name = f"{network.items} items of {network.levels} levels" + ("" if priors is None else ", with priors")
    ratio, own = np.median(times[:, 0] / times[:, 1]), np.median(times[:, 0])
    return [name, f"{rows:,}", f"{parameters:,}", f"**{ratio:.1f}** ({own:.2g} s)", f"{memory:,.0f} MB"]


def main():
    options = harness.parser(__doc__).parse_args()
    with threadpool_limits(1):
        rows = [measure(*case) for case in ([(Network(5), 300, None, 2)] if options.quick else CASES)]
    header = ["Network", "Rows", "Parameters", "Time, relative to the regressions", "Peak memory"]
    harness.publish(options, "network-studies.md", "network speed", harness.table(header, rows))


if __name__ == "__main__":
    main()
