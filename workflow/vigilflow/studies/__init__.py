"""One folder per paper, with all that is its own: settings, analysis, figures and report section.

A study's package has `TITLE`, `Settings` and `check(settings, dataset, where)`, and imports nothing
heavy. Its rules are in the file of its name under workflow/rules, or in that of its `LAYOUT`.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from vigilflow.config.schema import Section, option
from vigilflow.config.settings import Name
from vigilflow.core.errors import InputError
from vigilflow.core.naming import mark_if_simulated
from vigilflow.core.registry import Registry

if TYPE_CHECKING:
    from vigilflow.datasets import Dataset

STUDIES = Registry(
    "study",
    __name__,
    {"thesis": "thesis", "golz": "golz", "choi": "choi", "sun-lu": "sun_lu", "rosipal": "rosipal"},
)
_CLAIMS_CAPTION = (
    "The paper's findings on this data set. A claim holds if the 95% interval over subjects lies "
    "above 0, and fails if it lies below. A claim that these data cannot judge is untested. "
    "The intervals are not corrected for the number of claims."
)


class StudySettings(Section):
    dataset: Name = option("", usual="the only one")
    """The name of the data set to use."""


def module_of(study: str, name: str) -> ModuleType:
    return import_module(f"{STUDIES[study].__name__}.{name}")


def layout_of(study: str) -> str:
    return getattr(STUDIES[study], "LAYOUT", study)


def caption_of(study: str, table: str, origin: str) -> str:
    caption = _CLAIMS_CAPTION if table == "claims" else STUDIES[study].TABLES[table]
    return mark_if_simulated(caption, origin)


def require_labels(dataset: "Dataset", where: str) -> None:
    if "classes" not in (dataset.options["reference"] or {}):
        raise InputError(
            f"{where}: data set '{dataset.name}' has no classes to train on. Give its sheet a "
            "label, annotation or responses column, or set its reference and reference.classes."
        )
