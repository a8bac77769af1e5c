"""Builds the site from the pages as they lie in the repository: `make docs`."""

import re
import shutil
from importlib.metadata import version as installed
from pathlib import Path

from sphinx.application import Sphinx

project, version = "vigilflow", installed("vigilflow")
release, html_title = version, "vigilflow"
root_doc = "README"
include_patterns = ["README.md", "config/README.md", "docs/*.md", "docs/gallery/**"]
extensions = ["myst_parser", "sphinx_gallery.gen_gallery"]
myst_heading_anchors = 4
smartquotes = False
html_theme = "furo"
html_show_copyright = html_copy_source = False
# A browser lets no page that it opened as a file read other files.
html_show_search_summary = False
sphinx_gallery_conf = {
    "examples_dirs": "docs/examples",
    "gallery_dirs": "docs/gallery",
    "filename_pattern": "",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}


def _with_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """The site's navigation is the README's list of pages."""
    source[0] = source[0].replace("docs/examples)", "docs/gallery/index.rst)")
    if page == root_doc:
        manual = source[0].partition("## Manual")[2]
        for caption, links in re.findall(r"^\| (\w[\w -]+) \| (\[.*) \|$", manual, re.MULTILINE):
            entries = re.findall(r"\[([^]]+)\]\(([^)]+)\.(?:md|rst)\)", links)
            listed = "".join(f"{title} <{path}>\n" for title, path in entries)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}```\n"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """Copy the first page to index.html."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Register our hooks with Sphinx."""
    app.connect("source-read", _with_contents)
    app.connect("build-finished", _add_index)
