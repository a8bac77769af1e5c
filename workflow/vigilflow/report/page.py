"""Puts the sections together."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from vigilflow.config import Options
from vigilflow.core.registry import title_of
from vigilflow.datasets.catalogue import CATALOGUE
from vigilflow.evaluation.cohort import calibration_warnings
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.ranking import dataset_title
from vigilflow.evaluation.tasks import transfer_caveats
from vigilflow.io.store import read_table
from vigilflow.locations import PACKAGE
from vigilflow.references import REFERENCES
from vigilflow.report import TEMPLATES
from vigilflow.report.advice import advice
from vigilflow.report.comparison import TABLES, comparison_section, of_dataset
from vigilflow.report.methods import methods_of
from vigilflow.report.parts import Picture, Table, pictures_in
from vigilflow.report.quality import quality_sections

# For results that were loaded without their report, and so without their signals.
UNEXPLAINED: dict[str, Any] = {"said": defaultdict(list), "explained": [], "views": []}
_LIBRARIES = (
    "vigilflow",
    "snakemake",
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "scikit-learn",
    "lightgbm",
)


def render(template: str, **values: object) -> str:
    """The page may run its one script, and can fetch nothing."""
    environment = Environment(
        loader=FileSystemLoader([TEMPLATES, PACKAGE]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = (TEMPLATES / "viewer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(values, script=script, script_digest=digest)


def explanation_section(folder: Path, views: pd.DataFrame, results: str | None) -> Options:
    """From the folder that `explain` has filled, and the views of the signals."""
    said, scores = (read_table(folder / f"{name}.parquet") for name in ("findings", "scores"))
    signals = {(v.subject, v.recording): v.packed for v in views.itertuples()}
    return {
        "said": defaultdict(
            list, {key: list(own) for key, own in said.groupby("part")["sentence"]}
        ),
        "explained": pictures_in([folder], results),
        "views": [
            (
                f"{subject}: {recording}",
                f"{signals.get((subject, recording), '')} {own}".strip(),
            )
            for subject, recording, own in scores.itertuples(index=False)
        ],
    }


def render_report(
    config: Options,
    overview: list[Options],
    tables: Mapping[str, pd.DataFrame],
    pictures: Mapping[str | None, list[Picture]],
    warnings: Iterable[str],
    explained: Mapping[str, Options],
    studies: Sequence[Options] = (),
    has_files: bool = True,
) -> str:
    """`pictures` are by data set, with None for those of all. `studies` are their sections.

    `explained` has what `explanation_section` gave for each data set.
    """
    datasets = {dataset["name"]: titled(dataset) for dataset in overview}
    compared, answer = config.get("compare", {}).get("datasets", []), None
    if compared:
        answer = advice(tables) | {"pictures": pictures[None]}
    return render(
        "report.html",
        title="vigilflow report",
        methods=methods_of(config, overview, tables),
        detectors=tables["leaderboard"]["detector"].unique() if compared else [],
        config=config,
        config_yaml=yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
        versions={name: version(name) for name in _LIBRARIES},
        simulated=[d["name"] for d in overview if d["options"]["origin"] == "simulated"],
        overview=_overview_table(list(datasets.values()), tables["quality"], compared),
        answer=answer,
        credits=[dataset for dataset in datasets.values() if dataset["about"]],
        comparisons=[
            {
                **datasets[name],
                **comparison_section(of_dataset(tables, TABLES, name)),
                "caveats": datasets[name]["caveats"] + _transfer_caveats(name, datasets, config),
                "calibration_warnings": calibration_warnings(
                    of_dataset(tables, ["folds"], name)["folds"], name
                ),
                "pictures": pictures[name],
                **explained[name],
                "about": CATALOGUE.get(datasets[name]["options"]["kind"]),
            }
            for name in compared
        ],
        studies=studies,
        quality=quality_sections(tables["quality"], tables.get("quality_by_class")),
        warnings=list(dict.fromkeys(warnings)),
        has_files=has_files,
    )


def titled(dataset: Options) -> Options:
    title = dataset_title(dataset["name"], dataset["options"]["origin"])
    return dataset | {"title": title, "about": CATALOGUE.get(dataset["options"]["kind"])}


def _transfer_caveats(name: str, datasets: dict[str, Options], config: Options) -> list[str]:
    compare = config["compare"]
    others = (
        compare["datasets"]
        if any(PROTOCOLS[p].trains_elsewhere for p in compare["protocols"])
        else []
    )
    return [
        f"cross-dataset from {other}: {caveat}"
        for other in others
        for caveat in transfer_caveats(datasets[other]["options"], datasets[name]["options"])
    ]


def _overview_table(overview: list[Options], quality: pd.DataFrame, compared: list[str]) -> Table:
    lengths_s = quality.groupby(["dataset", "subject", "recording"])["duration_s"].max()
    hours = lengths_s.groupby("dataset").sum() / 3600
    rows = [
        {
            "Data set": dataset["title"],
            "Kind": title_of(dataset["options"]["kind"]),
            "Subjects": dataset["subjects"],
            "Recordings": dataset["recordings"],
            "Hours": hours.get(dataset["name"]),
            "Epoch": f"{dataset['options']['epoch_s']:g} s",
            "Features": ", ".join(
                map(title_of, dataset["options"]["features"] or ["all that it has"])
            ),
            "Reference": _describe_reference(dataset["options"]["reference"]),
        }
        for dataset in overview
    ]
    for row, dataset in zip(rows, overview, strict=True):
        if dataset["name"] not in compared:
            row["Epoch"] = row["Features"] = row["Reference"] = "the study's"
    return Table.of(pd.DataFrame(rows), "The data sets.", digits=1)


def _describe_reference(reference: Options | None) -> str:
    if reference is None:
        return "none"
    classes = [
        f"class {label}: {_describe_range(*edges)}"
        for label, edges in enumerate(reference.get("classes", []))
    ]
    if all(edges == [label, label] for label, edges in enumerate(reference.get("classes", []))):
        classes = classes and [f"{len(classes)} classes, from 0 (alert) upward"]
    return "; ".join([REFERENCES[reference["kind"]].LABEL, *classes])


def _describe_range(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return f"up to {high:g}" if low is None else f"from {low:g}"
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
