"""The settings of the manual's site, which `make docs` builds with Sphinx.

Its source folder is the whole repository, so that a link between the README, a guide and a
notebook is the same on the site as in a clone.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

import curvnet

ROOT = Path(__file__).parents[1]
PUBLIC = [
    x for x in json.loads((ROOT / "tests/public_surface.json").read_text("utf-8")) if " " not in x
] + ["Graph.degree"]
MENU = {
    "Guides": "vessels edges masks measures fibres napari tuning layer training clouds tiling",
    "Reference": "conventions api command files",
    "Background": "results performance method paper architecture",
}

project, release, author = "curvnet", curvnet.__version__, "the curvnet developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build", "curvnet", "tests"]

html_theme, html_title = "furo", f"curvnet {release}"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
# They would turn a flag's two hyphens into a dash.
smartquotes = False
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 600
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def toctree(options: str, *pages: str) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", options, *pages, "```\n"])


def add_menus(_: Sphinx, page: str, source: list[str]) -> None:
    """They are added here, since outside the site they would show as code."""
    if page == root_doc:
        for caption, names in MENU.items():
            source[0] += toctree(f":caption: {caption}", *(f"docs/{x}" for x in names.split()))
        source[0] += toctree(":caption: Notebooks\n:glob:", "notebooks/*")
        source[0] += toctree(":caption: The project", "CONTRIBUTING")
    elif page == "docs/api":
        source[0] += toctree(":glob:", "reference/*")


def skip_private(_: Sphinx, owner: str, name: str, member: Any, *__: Any) -> bool | None:
    """Of a class, only the pinned methods are public."""
    if owner == "module":
        return None
    function = getattr(member, "fget", member)
    # `Evidence` and `Estimate` inherit the same methods from `Batched`.
    holder = getattr(function, "__qualname__", "").partition(".")[0].replace("Batched", "Estimate")
    return f"{holder}.{name}" not in {".".join(x.split(".")[-2:]) for x in PUBLIC}


def check_and_finish(app: Sphinx, error: Exception | None) -> None:
    """A warning fails the build."""
    if error is not None or app.builder.name != "html":
        return
    site, warn = Path(app.outdir), logging.getLogger(__name__).warning
    shown = app.env.domains.python_domain.objects
    for name in PUBLIC:
        if not any(x.endswith(f".{name}") for x in shown):
            warn(f"{name} is public, but no page of docs/reference shows it")
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        if "_images/" not in (site / f"notebooks/{notebook.stem}.html").read_text("utf-8"):
            warn(f"{notebook.name} draws no picture")
    shutil.copy(site / f"{root_doc}.html", site / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menus)
    app.connect("autodoc-skip-member", skip_private)
    app.connect("build-finished", check_and_finish)
