"""For each seed on standard input, time a fit to rows of the case study, with the release on the import path."""

import os
import sys
import time

import pandas as pd

import pymc_scorematch as pms

# Cores differ in speed from moment to moment, so the releases take turns on one.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
data = pd.read_csv("examples/data/biochemists.csv").query("art > 0").eval("y = art - 1")
for seed in sys.stdin:
    rows = data.sample(frac=1, replace=True, random_state=int(seed))
    start = time.perf_counter()
    pms.Regression("y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)", rows).fit(progressbar=False).summary()
    print(time.perf_counter() - start, flush=True)
