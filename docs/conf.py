"""Sphinx's settings. ``make docs`` builds from a copy, in which the README is the first page."""

import functools
import inspect
from pathlib import Path
from typing import Any

import jaxcorpcor

project, release = "jaxcorpcor", jaxcorpcor.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = [str(Path(__file__).with_name("_templates"))]
exclude_patterns = ["docs/_templates", "**/.ipynb_checkpoints"]

myst_heading_anchors = 3  # as on GitHub, so that one link serves both
nb_execution_mode = "off"  # `make notebooks` runs them

autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # as one short list
# Some file systems cannot tell these from the functions of the same name.
autosummary_filename_map = {
    f"jaxcorpcor.{n}": f"jaxcorpcor.{n}-class" for n in ("Gaussian", "PDSCE")
}

html_theme, html_title = "sphinx_book_theme", f"{project} {release}"
html_theme_options = {
    "use_download_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],
}
html_show_copyright = html_copy_source = False

CONTENTS = {
    "Guides": "gtex small_study questions which_estimator corshrink networks models time_series "
    "from_r many_datasets",
    "Notebooks": "../notebooks/*",
    "Reference": "api reference files derivatives upgrading",
    "Background": "methods accuracy benchmarks papers development",
}


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """The sidebar, which in the README itself would not read as Markdown."""
    if name == "index":
        for caption, pages in CONTENTS.items():
            lines = "\n".join(f"docs/{page}".replace("docs/../", "") for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{lines}\n```\n"


def _skip_member(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class's docstring lists its fields, and scikit-learn documents the methods that it adds."""
    own = inspect.isfunction(member) or isinstance(member, property | functools.cached_property)
    return skip or not own or name.endswith("_request")


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _skip_member)
