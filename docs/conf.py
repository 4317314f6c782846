"""The site's settings. The build needs no network, and neither do the built pages."""

import shutil
import sys
from pathlib import Path

import mixreg_sp

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "_ext"))

# Sphinx reads only what lies under this folder.
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", ignore=shutil.ignore_patterns(".*"))

project = "mixreg_sp"
author = "the mixreg_sp developers"
copyright = f"2026, {author}"
release = mixreg_sp.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "numpydoc",
    "myst_nb",
    "outputs",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
nb_execution_mode = "off"

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("index", "quickstart", "development")}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "show_toc_level": 2,
    # Only the long pages get a table of contents, which takes width from the code.
    "secondary_sidebar_items": {"api/*": ["page-toc"], "accuracy": ["page-toc"]},
}
toc_object_entries_show_parents = "hide"
