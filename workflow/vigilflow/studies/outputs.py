"""Writes a study's tables, and makes its section of the report."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from vigilflow.config import Options
from vigilflow.io.store import write_table
from vigilflow.report.page import Picture, with_title
from vigilflow.report.tables import Table, notes_by_subject, with_headings, write_csv, write_latex
from vigilflow.studies import STUDIES, caption_of, layout_of, module_of

# Longer tables are for the figures, and for the reader's own analysis.
_MOST_ROWS_SHOWN = 400


def write_study(
    study: str, tables: dict[str, pd.DataFrame], paths: Iterable[str], origin: str, config: Options
) -> None:
    """Write the table of each path's name as Parquet, CSV or LaTeX, by the path's extension."""
    for path in map(Path, paths):
        if path.suffix == ".csv":
            write_csv(tables[path.stem], path)
        elif path.suffix == ".tex":
            write_latex({caption_of(study, path.stem, origin): tables[path.stem]}, path)
        else:
            write_table(tables[path.stem], path, config)


def study_section(
    name: str,
    tables: dict[str, pd.DataFrame],
    pictures: list[Picture],
    options: Options,
    dataset: Options,
) -> Options:
    """Return the values that the study's template shows. `dataset` is its data set's overview."""
    study, origin = STUDIES[name], dataset["options"]["origin"]
    section = {
        "key": name,
        "template": f"studies/{name}/section.html",
        "heading": study.TITLE,
        "options": study.Settings.of(options),
        "dataset": with_title(dataset),
        "pictures": pictures,
        "left_out": notes_by_subject(tables.pop("left_out"), dataset["subjects"]),
    }
    if layout_of(name) != "experiments":
        return section | module_of(name, "tables").report_values(tables, section["options"], origin)
    shown = {
        key: Table.of(with_headings(table), caption_of(name, key, origin))
        for key, table in tables.items()
        if 0 < len(table) <= _MOST_ROWS_SHOWN and "time_s" not in table
    }
    return section | {"template": "studies/section.html", "summary": study.SUMMARY, "tables": shown}
