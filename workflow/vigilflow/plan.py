"""What a config asks for, as the jobs and files that the rules need to know."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from vigilflow.config import Options
from vigilflow.config.resolving import resolve
from vigilflow.datasets import Dataset
from vigilflow.datasets.entry import Entry, files_of, looks_like_a_pattern
from vigilflow.datasets.slices import DATASET_SLICES, READ_KEYS
from vigilflow.detectors import is_threaded, sections_of
from vigilflow.evaluation import PROTOCOLS
from vigilflow.execution.tasks import TaskKey, fit_tasks
from vigilflow.naming import slug
from vigilflow.studies import STUDIES


class Plan:
    """In paths and wildcards, data sets and subjects go by their slugs."""

    def __init__(self, given: Mapping[str, Any], where: str = "config") -> None:
        self._take(*resolve(given, where))

    def _take(self, config: Options, datasets: Mapping[str, Dataset]) -> None:
        self.config = config
        self.datasets = {slug(name): dataset for name, dataset in datasets.items()}
        self._subjects = {
            key: {slug(subject): subject for subject in dataset.subjects}
            for key, dataset in self.datasets.items()
        }
        self.compared = [slug(name) for name in self.config.get("compare", {}).get("datasets", [])]

    def to_json(self) -> str:
        datasets = [asdict(dataset) for dataset in self.datasets.values()]
        return json.dumps([self.config, datasets, list(self.tasks.items())])

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        """Looks at no recording, so that a cluster's job does not check the whole cohort again."""
        config, datasets, tasks = json.loads(text)
        plan = cls.__new__(cls)
        plan._take(config, {fields["name"]: Dataset(**fields) for fields in datasets})
        plan.tasks = {tuple(key): task for key, task in tasks}
        return plan

    def out(self, path: str) -> str:
        return str(Path(self.config["results"], path))

    def subjects(self, dataset: str) -> list[str]:
        return list(self._subjects[dataset])

    def shown_subjects(self, dataset: str) -> list[str]:
        return self.subjects(dataset)[: self.config["report"]["max_subjects"]]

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
        options = self.datasets[dataset].options
        return {
            "dataset": {key: options[key] for key in DATASET_SLICES[step] if key in options},
            **{section: self.config[section] for section in sections},
        }

    def fit_settings(self, dataset: str, protocol: str) -> Options:
        keys = ("folds", "gap_s") if PROTOCOLS[protocol].WITHIN_SUBJECT else ("subject_folds",)
        splitting = {key: self.config["compare"][key] for key in keys}
        return self.settings(dataset, "fit", "features", "hmm", "engine", "seed") | splitting

    def detector_settings(self, detector: str) -> Options:
        own = self.config.get("compare", {}).get("estimators", {}).get(detector, {})
        sections = self.config | {"estimators": {detector: own}}
        return {section: sections[section] for section in sections_of(detector)}

    def threads(self, detector: str) -> int:
        return self.config["jobs"]["threads"] if is_threaded(detector) else 1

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
        return settings | {"dataset": dataset, "engine": "native", "gap_s": None}

    def study_options(self, study: str, *keys: str) -> Options:
        return {key: self.config["studies"][study][key] for key in keys}

    @cached_property
    def tasks(self) -> dict[TaskKey, Options]:
        return fit_tasks(self.config, {key: self.datasets[key] for key in self.compared})

    def overview(self) -> list[Options]:
        """What the report says about each data set."""
        return [
            {
                "name": dataset.name,
                "options": dataset.options,
                "subjects": len(dataset.subjects),
                "recordings": sum(map(len, dataset.subjects.values())),
                "caveats": dataset.caveats,
            }
            for dataset in self.datasets.values()
        ]
