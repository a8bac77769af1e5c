"""The manual keeps up with the settings and registries."""

import re

import pytest

from docs.write_reference import options, page, pages
from vigilflow.config.loading import load_config
from vigilflow.config.settings import Config
from vigilflow.datasets import KINDS
from vigilflow.datasets.sheet import SHEET_SCHEMA
from vigilflow.detectors import DETECTORS
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.features import FEATURE_SETS
from vigilflow.locations import ROOT
from vigilflow.references import REFERENCES
from vigilflow.resolving import complete_config
from vigilflow.studies import STUDIES

PAGES = [ROOT / "README.md", ROOT / "config" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def test_the_reference_is_that_of_the_code():
    for path, content in pages().items():
        assert path.read_text(encoding="utf-8") == content, "Run 'make format'."
    assert "| `--plot OUT` | also write" in MANUAL and "`load_results(folder)`" in MANUAL
    assert "| `cleaning.eeg_band_hz` | `[0.5, 45]` | The EEG's pass band. |" in page()


def test_every_option_is_read_somewhere():
    files = [*ROOT.glob("workflow/**/*.py"), *ROOT.glob("workflow/rules/*.smk")]
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    # Released configs may have this key, which the manual says has no effect.
    names = {key.rpartition(".")[2] for key, *_ in options(Config)} - {"bootstrap"}
    assert not [name for name in names if not re.search(rf'[."]{name}\b', source)]


def test_every_name_and_sheet_column_is_documented():
    names = [*KINDS, *DETECTORS, *PROTOCOLS, *FEATURE_SETS, *REFERENCES]
    names += SHEET_SCHEMA["properties"]
    assert not [name for name in names if f"`{name}`" not in MANUAL]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/**/*.yaml")), ids=lambda path: path.name)
def test_example_configs_fit_the_schema(path):
    studies = {name: STUDIES[name].Settings for name in STUDIES}
    config = complete_config(load_config(path), path.name, studies)
    assert {dataset["kind"] for dataset in config["datasets"].values()} <= set(KINDS)


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert not [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme]
