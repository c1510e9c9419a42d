"""What the studies share: options, workers, and the tables that they write into the manual."""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pymc_scorematch.resampling.refitting import run_all

ROOT = Path(__file__).parent.parent
SEED = 2203_09864
# The names of the tables that this process has published.
published = []


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--quick", action="store_true", help="run at the smallest size, in this process, to see that it works"
    )
    options.add_argument("--write", action="store_true", help="put the tables into docs/")
    return options


def study_parser(description, parts, **flags):
    options = parser(description)
    for name, text in flags.items():
        options.add_argument(f"--{name}", action="store_true", help=text)
    options.add_argument("--only", nargs="+", choices=parts, default=parts, help="run some parts")
    options.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    options.add_argument("--scheduler", help="the address of a dask scheduler, in the place of local processes")
    return options


def study_options(description, parts, **flags):
    return study_parser(description, parts, **flags).parse_args()


def some(options, settings):
    """Return a list of the settings, or with --quick of the first alone."""
    return list(settings)[: 1 if options.quick else None]


@contextmanager
def workers(options):
    if options.scheduler:
        from distributed import Client

        with Client(options.scheduler) as client:
            yield client.get_executor()
    elif options.workers == 1 or options.quick:
        yield None
    else:
        # The workers fill the cores already, and BLAS threads would only fight over them.
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(options.workers, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield pool


def replicate(task, count, executor, name):
    """Run a task on `count` seeds, which depend on its name alone."""
    return run_all(task, np.random.SeedSequence([SEED, *name.encode()]).spawn(count), executor, name, True)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def source():
    """Return the line under a table, which names the study and the commit that made it."""
    git = ["git", "log", "-1", "--format=%h", "--abbrev=7"]
    commit = subprocess.run(git, cwd=ROOT, check=True, capture_output=True, text=True).stdout.strip()
    return f"*From `benchmarks/{Path(sys.argv[0]).name}` at commit {commit}.*"


def publish(options, page, name, text):
    """Print a table, and with --write put it between its two markers in a page of the manual.

    A NaN is a fault. Where a cell can have no value, the study says so in words or leaves it empty.
    """
    print(f"\n{name}\n\n{text}\n", flush=True)
    if re.search(r"\bnan\b", text, re.IGNORECASE):
        raise ValueError(f'The table "{name}" holds a NaN.')
    published.append(name)
    if options.write and not options.quick:
        path = ROOT / "docs" / page
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        content, found = pattern.subn(lambda match: f"{match[1]}{text}\n\n{source()}\n{match[2]}", path.read_text())
        if not found:
            raise ValueError(f"docs/{page} has no marker <!-- {name} -->.")
        path.write_text(content)
