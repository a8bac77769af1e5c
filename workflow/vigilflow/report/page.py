"""Puts the sections together."""

from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from vigilflow.atomic import replacing
from vigilflow.config import Options
from vigilflow.evaluation import trains_elsewhere
from vigilflow.evaluation.ranking import dataset_title
from vigilflow.evaluation.transfer import transfer_caveats
from vigilflow.locations import TEMPLATES
from vigilflow.references import REFERENCES
from vigilflow.report.advice import advice
from vigilflow.report.comparison import TABLES, comparison_section
from vigilflow.report.parts import Table, pictures_in
from vigilflow.report.quality import quality_sections
from vigilflow.store import read_table
from vigilflow.studies import STUDIES, layout_of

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


def write_report(inputs: Any, overview: list[Options], config: Options, path: str) -> None:
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for dataset in overview:
        dataset["title"] = dataset_title(dataset["name"], dataset["options"]["origin"])
    datasets = {dataset["name"]: dataset for dataset in overview}
    quality = read_table(inputs.quality)
    page = environment.get_template("report.html").render(
        config=config,
        config_yaml=yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
        versions={name: version(name) for name in _LIBRARIES},
        simulated=[d["name"] for d in overview if d["options"]["origin"] == "simulated"],
        overview=_overview_table(overview, quality, config.get("compare", {}).get("datasets", [])),
        answer=_answer(inputs, config) if "compare" in config else None,
        comparisons=_comparisons(inputs, datasets, config) if "compare" in config else [],
        studies=[_study(name, inputs, datasets, config) for name in config["studies"]],
        quality=quality_sections(quality, inputs),
        warnings=list(
            dict.fromkeys(n for file in inputs.warnings for n in read_table(file)["note"])
        ),
    )
    with replacing(path) as partial:
        Path(partial).write_text(page, encoding="utf-8")


def _answer(inputs: Any, config: Options) -> Options:
    tables = (read_table(inputs[name]) for name in ("leaderboard", "paired_tests", "mean_ranks"))
    return advice(*tables) | {"pictures": pictures_in([inputs.overview], config["results"])}


def _comparisons(inputs: Any, datasets: dict[str, Options], config: Options) -> list[Options]:
    tables = {name: read_table(inputs[name]) for name in TABLES}
    return [
        {
            **datasets[name],
            **comparison_section({key: t[t["dataset"] == name] for key, t in tables.items()}),
            "caveats": datasets[name]["caveats"] + _transfer_caveats(name, datasets, config),
            "pictures": pictures_in([folder], config["results"]),
        }
        for name, folder in zip(config["compare"]["datasets"], inputs.figures, strict=True)
    ]


def _transfer_caveats(name: str, datasets: dict[str, Options], config: Options) -> list[str]:
    compare = config["compare"]
    others = compare["datasets"] if any(map(trains_elsewhere, compare["protocols"])) else []
    return [
        f"cross-dataset from {other}: {caveat}"
        for other in others
        for caveat in transfer_caveats(datasets[other]["options"], datasets[name]["options"])
    ]


def _study(name: str, inputs: Any, datasets: dict[str, Options], config: Options) -> Options:
    """A study's module makes what its template shows from its tables."""
    options = config["studies"][name]
    dataset = datasets[options["dataset"]]
    tables = {Path(path).stem: read_table(path) for path in inputs[f"{name}_tables"]}
    return {
        "key": name,
        "layout": layout_of(name),
        "heading": STUDIES[name].TITLE,
        "options": options,
        "dataset": dataset,
        "pictures": pictures_in(inputs[f"{name}_figures"], config["results"]),
        **import_module(f"vigilflow.report.{layout_of(name)}").section(
            name, tables, options, dataset
        ),
    }


def _overview_table(overview: list[Options], quality: pd.DataFrame, compared: list[str]) -> Table:
    lengths_s = quality.groupby(["dataset", "subject", "recording"])["duration_s"].max()
    hours = lengths_s.groupby("dataset").sum() / 3600
    rows = [
        {
            "Data set": dataset["title"],
            "Kind": dataset["options"]["kind"],
            "Subjects": dataset["subjects"],
            "Recordings": dataset["recordings"],
            "Hours": hours.get(dataset["name"]),
            "Epoch": f"{dataset['options']['epoch_s']:g} s",
            "Features": ", ".join(dataset["options"]["features"] or ["all that it has"]),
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
