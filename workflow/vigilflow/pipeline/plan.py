"""What a config asks for, as the jobs and files that the rules need to know."""

import json
import sys
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from vigilflow.config import Options
from vigilflow.core.naming import slug
from vigilflow.datasets import Dataset
from vigilflow.datasets.entry import (
    READ_KEYS,
    files_of,
    looks_like_a_pattern,
    slice_for,
)
from vigilflow.detectors import listed_as
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.tasks import Task
from vigilflow.io.recording import Entry
from vigilflow.pipeline.provenance import locate_dependencies
from vigilflow.pipeline.tasks import fit_tasks
from vigilflow.report import viewed
from vigilflow.resolving import leaderboard_settings, resolve
from vigilflow.studies import STUDIES


class Plan:
    """In paths and wildcards, data sets and subjects go by their slugs."""

    def __init__(self, given: Mapping[str, Any], where: str = "config") -> None:
        _import_last_from(str(given.get("working_folder", ".")))
        config, datasets = resolve(given, where, {n: STUDIES[n].Settings for n in STUDIES})
        for name, options in config["studies"].items():
            settings, dataset = STUDIES[name].Settings.of(options), datasets[options["dataset"]]
            STUDIES[name].check(settings, dataset, f"{where}: studies.{name}")
        if "compare" in config:
            config["compare"]["depends_on"] = locate_dependencies(config, where)
        self._take(config, datasets)
        self.tasks = fit_tasks(config, datasets)

    def _take(self, config: Options, datasets: Mapping[str, Dataset]) -> None:
        self.config = config
        self.datasets = {slug(name): dataset for name, dataset in datasets.items()}
        self._subjects = {
            key: {slug(subject): subject for subject in dataset.subjects}
            for key, dataset in self.datasets.items()
        }
        self.compared = [slug(name) for name in self.config.get("compare", {}).get("datasets", [])]
        self.depends_on: dict[str, list[str]] = config.get("compare", {}).get("depends_on", {})

    def to_json(self) -> str:
        datasets = [asdict(dataset) for dataset in self.datasets.values()]
        tasks = [(key, asdict(task)) for key, task in self.tasks.items()]
        return json.dumps([self.config, datasets, tasks])

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        """Looks at no recording, so that a cluster's job does not check the whole cohort again."""
        config, datasets, tasks = json.loads(text)
        _import_last_from(config["working_folder"])
        plan = cls.__new__(cls)
        plan._take(config, {fields["name"]: Dataset(**fields) for fields in datasets})
        plan.tasks = {tuple(key): Task.from_record(task) for key, task in tasks}
        return plan

    def fits_hmms(self) -> bool:
        sources = {task.source for task in self.tasks.values()}
        in_studies = set(self.config["studies"]) - {"golz"}
        return bool(in_studies) or any(listed_as(s).axes or s == "hgmm" for s in sources)

    def out(self, path: str) -> str:
        return str(Path(self.config["results"], path))

    def subjects(self, dataset: str) -> list[str]:
        return list(self._subjects[dataset])

    def shown_subjects(self, dataset: str) -> list[str]:
        return self.subjects(dataset)[: self.config["report"]["max_subjects"]]

    def viewed(self, dataset: str) -> tuple[list[str], int]:
        named = {own.name: own for own in self.datasets.values()}
        return viewed(self.config, named, self.datasets[dataset].name)

    def runs(self, dataset: str) -> list[Task]:
        """A task for each detector and protocol, whatever the batches are."""
        tasks = {key[1:3]: task for key, task in self.tasks.items() if key[0] == dataset}
        whole = (task for task in tasks.values() if not task.transfer)
        return [replace(task, subjects=[], points=[], cohort_digest="") for task in whole]

    def subject_name(self, dataset: str, subject: str) -> str:
        return self._subjects[dataset][subject]

    def entries(self, dataset: str, subject: str) -> list[Entry]:
        return self.datasets[dataset].subjects[self.subject_name(dataset, subject)]

    def entries_to_read(self, dataset: str, subject: str) -> list[Options]:
        """Without labels, so that correcting one does not rerun the cleaning."""
        entries = self.entries(dataset, subject)
        return [{key: value for key, value in e.items() if key in READ_KEYS} for e in entries]

    def files(self, dataset: str, subject: str) -> list[str]:
        entries = self.entries(dataset, subject)
        return list(dict.fromkeys(path for entry in entries for path in files_of(entry)))

    def raw_files(self, dataset: str, subject: str) -> list[str]:
        """As Snakemake can watch them."""
        files = self.files(dataset, subject)
        if self.datasets[dataset].options["kind"] == "simulated":
            return [str(Path(files[0]).parent)]
        return [path for path in files if not looks_like_a_pattern(path)]

    def settings(self, dataset: str, step: str, *sections: str) -> Options:
        """A job's slice of the config."""
        options = slice_for(step, self.datasets[dataset].options)
        return {"dataset": options} | {section: self.config[section] for section in sections}

    def fit_settings(self, dataset: str, task: Task) -> Options:
        within, source = PROTOCOLS[task.protocol].within_subject, task.source
        compare = self.config["compare"]
        own = {key: compare[key] for key in (("folds", "gap_s") if within else ("subject_folds",))}
        own["estimators"] = {source: compare["estimators"].get(source, {})}
        sections = ("features", "hmm", "engine", "seed", *listed_as(source).sections)
        return self.settings(dataset, "fit", *sections) | {"compare": own}

    def leaderboard_settings(self) -> Options:
        return leaderboard_settings(self.config, {d.name: d for d in self.datasets.values()})

    def with_published_scores(self) -> list[Options]:
        return [asdict(self.datasets[key]) for key in self.compared if self.datasets[key].published]

    def jobs_by_run(self) -> list[tuple[str, int]]:
        """How many of the tasks, in their order, belong to each data set, detector and protocol."""
        return [
            ("-".join(run), len([*own])) for run, own in groupby(self.tasks, lambda key: key[:3])
        ]

    def threads(self, detector: str) -> int:
        return self.config["jobs"]["threads"] if listed_as(detector).threaded else 1

    @cached_property
    def samples(self) -> dict[str, Task]:
        """A task for each file of samples."""
        return {task.samples_key: task for task in self.tasks.values() if task.samples}

    def study_settings(self, study: str) -> Any:
        return STUDIES[study].Settings.of(self.config["studies"][study])

    def study_dataset(self, study: str) -> str:
        return slug(self.config["studies"][study]["dataset"])

    def experiment_epochs(self, study: str) -> Options:
        """The study's epoch and reference, and under `paper` the features that it would like."""
        key = self.study_dataset(study)
        settings = self.settings(key, "epochs", "features")
        if not self.datasets[key].has_signals:
            return settings | {"paper": None}
        options = self.config["studies"][study]
        own = settings["dataset"] = settings["dataset"] | {"epoch_s": options["epoch_s"]}
        chosen = STUDIES[study].epoch_options(own)
        paper = {name: settings[name] | chosen.get(name, {}) for name in settings}
        return settings | {
            "dataset": paper["dataset"] | {"features": own["features"]},
            "paper": paper,
        }

    def experiment_fits(self, study: str) -> Options:
        sections = ("features", "hmm", "phmm", "classifiers", "seed")
        settings = self.settings(self.study_dataset(study), "fit", *sections)
        epochs = self.experiment_epochs(study)["dataset"]
        dataset = {key: epochs.get(key, value) for key, value in settings["dataset"].items()}
        return settings | {"dataset": dataset, "engine": "native"}

    def study_options(self, study: str, *keys: str) -> Options:
        return {key: self.config["studies"][study][key] for key in keys}

    def overview(self) -> list[Options]:
        return [dataset.overview() for dataset in self.datasets.values()]


def _import_last_from(folder: str) -> None:
    """A module in the working folder can then be imported, but hides no library."""
    if (path := str(Path(folder).absolute())) not in sys.path:
        sys.path.append(path)
