"""Run every study with --quick, in this process. It fails if one raises, has a NaN in a table, or gives no table.

A study is any module of this package that has a function `main`.
"""

import argparse
import io
import pkgutil
import sys
import time
import traceback
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from unittest import mock

import pytensor

import benchmarks
from benchmarks import harness
from pymc_scorematch.calibration import calibrate

# The pilot run of a model with effects takes no length from its caller, and its 500 draws would take minutes here.
SHORT_PILOT = {"ROUND": 3, "_THIN": 1, "_TUNING": 0, "_KEPT": 2, "_MOST": 2}


def studies():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if module.name != "smoke"]
    modules = {name: import_module(f"benchmarks.{name}") for name in names}
    return {name: module.main for name, module in modules.items() if hasattr(module, "main")}


def run(name, study):
    """Run a study and return whether it passed. Only a failure shows its whole output."""
    output = io.StringIO()
    harness.published.clear()
    start = time.process_time()
    try:
        with mock.patch("sys.argv", [name, "--quick"]), redirect_stdout(output), redirect_stderr(output):
            study()
        if not harness.published:
            raise ValueError("The study published no table.")
    except (Exception, SystemExit):
        print(f"{name}: FAILED\n{output.getvalue()}\n{traceback.format_exc()}", flush=True)
        return False
    print(f"{name}: {len(harness.published)} tables in {time.process_time() - start:.1f} CPU seconds", flush=True)
    for line in output.getvalue().splitlines():
        if line.startswith("Skipping"):
            print(f"    {line}")
    return True


def main():
    found = studies()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=found, default=found, help="run some studies")
    # A few draws take less time in Python than their model takes to compile.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), mock.patch.multiple(calibrate, **SHORT_PILOT):
        failed = [name for name in parser.parse_args().only if not run(name, found[name])]
    if failed:
        sys.exit(f"These studies failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
