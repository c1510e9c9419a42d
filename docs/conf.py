import logging
import warnings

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


def setup(app):
    # A dependency of the theme would turn on every library's notices,
    # unless the root logger already has a handler.
    logging.basicConfig(level=logging.WARNING, force=True)
    import pymc_scorematch as pms

    logging.getLogger("pymc").setLevel(logging.WARNING)

    # An example that the package warns about fails the build.
    warnings.simplefilter("error", pms.ApproximationWarning)
    warnings.simplefilter("error", pms.BoundaryWarning)
    warnings.simplefilter("error", pms.ReliabilityWarning)
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
