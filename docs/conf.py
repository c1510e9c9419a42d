import logging
import warnings

import pymc_scorematch as pms

# PyTensor logs its configuration when autodoc inspects it.
logging.getLogger("pytensor.configparser").setLevel(logging.WARNING)

project = "pymc_scorematch"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery/examples",
    "filename_pattern": r"\.py$",
    "backreferences_dir": "gallery/examples/backreferences",
    "capture_repr": (),
    "image_srcset": ["2x"],
    "remove_config_comments": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}
# gallery/index.md takes the place of the generated indexes.
exclude_patterns = ["gallery/examples/**index.rst"]

# An example that the package warns about fails the build.
for category in (
    pms.ApproximationWarning,
    pms.BoundaryWarning,
    pms.ReliabilityWarning,
):
    warnings.simplefilter("error", category)
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
