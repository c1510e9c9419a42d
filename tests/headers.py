"""Precompile the headers of PyTensor's C modules into a folder: ``python tests/headers.py FOLDER``.

Reading them is most of the time that a small module takes to compile. With the folder on its include path, GCC takes
this file in the place of Python.h. It passes over a file that does not suit its flags, and other compilers ignore it.
"""

import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pymc  # noqa: F401  (it adds to the compiler's flags)
import pytensor
from pytensor.link.c.cmodule import GCC_compiler

HEADERS = [
    *("Python.h", "math.h", "vector", "algorithm"),
    *("numpy/arrayobject.h", "numpy/arrayscalars.h", "numpy/npy_math.h"),
]
MODULE_FLAGS = ["-fno-math-errno", "-fvisibility=hidden"]

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    (folder / "Python.h").write_text("#include_next <Python.h>\n")
    source = folder / "all.hpp"
    source.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
    if pytensor.config.cxx:
        includes = [f"-I{path}" for path in (np.get_include(), sysconfig.get_path("include"))]
        flags = [*GCC_compiler.compile_args(), *MODULE_FLAGS, *includes]
        subprocess.run([pytensor.config.cxx, *flags, source, "-o", folder / "Python.h.gch"], check=False)
