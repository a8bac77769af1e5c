"""A paragraph of methods for a paper, and the references that it cites."""

import re
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

import pandas as pd

from vigilflow.config import Options
from vigilflow.core.naming import format_count
from vigilflow.core.registry import title_of
from vigilflow.evaluation.protocols import variance_inflation
from vigilflow.evaluation.verdicts import RHO
from vigilflow.report import TEMPLATES
from vigilflow.report.advice import METRIC_WORDS

# The keys of templates/references.bib, by the name of a data set, study, detector or feature set.
CITED = {
    "eegmat": "zyma2019 goldberger2000",
    "massoz": "massoz2018",
    "uta-rldd": "ghoddoosian2019",
    "uah-driveset": "romera2016",
    "dd-database": "orosco2023",
    "drozy": "massoz2016",
    "sleep-edf": "kemp2000 goldberger2000",
    "seed-vig": "zheng2017",
    "bern-mwt": "hertig2019",
    **dict.fromkeys(("thesis", "ghmm", "shmm", "eog", "driving"), "schneider2012"),
    **dict.fromkeys(("choi", "class-hmm"), "choi2014"),
    **dict.fromkeys(("golz", "olvq1", "grlvq", "olvq1-ga", "dvv"), "golz2007"),
    **dict.fromkeys(("sun-lu", "phmm"), "sun2012"),
    **dict.fromkeys(("rosipal", "hgmm"), "rosipal2007"),
    **dict.fromkeys(("svm", "lda", "knn"), "pedregosa2011"),
    "hybrid-hmm": "ke2017",
    "riemann": "barachant2012",
    "eegnet": "lawhern2018 schirrmeister2017",
    "alpha-spindles": "simon2011",
    "steering": "nakayama1999",
    "pupil": "ludtke1998",
    "gaze": "engbert2003",
    "heart": "brunner2023",
}
_REFERENCES = {
    "condition": "each recording's condition or rating",
    "column": "a value that came with the recordings",
    "rating": "a rating of sleepiness",
    "annotation": "the annotated share of each epoch",
    "reaction-time": "the harmonic mean of the reaction times",
    "error-rate": "the rate of errors in the task",
    "kds": "the Karolinska Drowsiness Score, estimated from long blinks",
    "perclos": "the share of time with closed eyes (PERCLOS)",
    "hits": "the number of rumble-strip hits",
}
_PROTOCOLS = {
    "chronological": "trained on the start of each recording and tested on the rest",
    "blocked-kfold": "cross-validated on {folds} consecutive blocks of each recording",
    "cross-session": "tested on each session after training on the subject's other sessions",
    "leave-subject-out": "tested on subjects who were left out of training {groups}",
    "official-folds": "tested on the groups of subjects that the data's authors had fixed",
    "calibrated": "tested on subjects who were left out {groups}, with each feature taken relative "
    "to the start of the subject's calibration recording",
    "cross-dataset": "trained on one data set and tested on another",
    "shuffled": "also cross-validated on shuffled epochs, only to show how much that leaks",
}


class Methods(NamedTuple):
    text: str
    bibtex: str


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


class _Citations:
    def __init__(self) -> None:
        library = (TEMPLATES / "references.bib").read_text(encoding="utf-8")
        entries = re.finditer(r"^@\w+\{(\w+),.*?^\}", library, re.DOTALL | re.MULTILINE)
        self.entries, self.used = {entry[1]: entry[0] for entry in entries}, dict[str, str]()

    def __call__(self, keys: str) -> str:
        self.used |= {key: self.entries[key] for key in keys.split()}
        return f" ({'; '.join(map(self._short, keys.split()))})" if keys else ""

    def named(self, name: str) -> str:
        return title_of(name) + self(CITED.get(name, ""))

    def _short(self, key: str) -> str:
        authors = re.findall(r"author = \{(.*)\}", self.entries[key])[0].split(" and ")
        names = [author.partition(",")[0] for author in authors]
        is_many = len(names) > 2 or "others" in names
        return f"{f'{names[0]} et al.' if is_many else ' and '.join(names)} {key[-4:]}"


def methods_of(
    config: Options, overview: list[Options], tables: Mapping[str, pd.DataFrame]
) -> Methods:
    cite, compared = _Citations(), config.get("compare", {}).get("datasets", [])
    said = [line for own in overview for line in _data(own, own["name"] in compared, cite)]
    if (tables["quality"]["kind"] == "eeg").any():
        cleaning = config["cleaning"]
        said.append(
            "The EEG was filtered causally from {:g} to {:g} Hz.".format(*cleaning["eeg_band_hz"])
        )
        if cleaning["reject_artifacts"]:
            said.append(
                f"Sudden changes of its spectrum were rejected as artifacts{cite('golz2007')}."
            )
    if len(tables["quality"]):
        said.append("Missing and implausible samples were marked and left out.")
    if compared:
        said += _comparison(config["compare"], tables, cite)
    if config["studies"]:
        said.append(
            "We repeated the analyses of the studies "
            f"{_listed(map(cite.named, config['studies']))}."
        )
    tools = [
        f"NumPy{cite('harris2020')}",
        f"SciPy{cite('virtanen2020')}",
        f"MNE-Python{cite('gramfort2013')}",
    ]
    tools += [f"scikit-learn{cite('pedregosa2011')}", f"Snakemake{cite('molder2021')}"]
    said.append(
        f"The analysis ran in vigilflow {version('vigilflow')}, which builds on {_listed(tools)}, "
        f"with the seed {config['seed']}."
    )
    return Methods(" ".join(said), "\n\n".join(cite.used.values()) + "\n")


def _data(dataset: Options, is_compared: bool, cite: _Citations) -> Iterator[str]:
    options = dataset["options"]
    yield (
        f"We used {format_count(dataset['recordings'], 'recording')} of "
        f"{format_count(dataset['subjects'], 'subject')} "
        f"from the {'simulated ' * (options['origin'] == 'simulated')}data set {dataset['name']}"
        f"{cite(CITED.get(options['kind'], ''))}."
    )
    if is_compared:
        sets = options["features"] or dataset.get("feature_sets") or ["that its channels allow"]
        yield (
            f"Each epoch of {options['epoch_s']:g} s was described by the feature sets "
            f"{_listed(map(cite.named, sets))}."
        )
        reference = options["reference"]
        yield (
            f"The reference was {_REFERENCES[reference['kind']]}, in {len(reference['classes'])} "
            "classes."
        )


def _comparison(
    compare: Options, tables: Mapping[str, pd.DataFrame], cite: _Citations
) -> Iterator[str]:
    board = tables["leaderboard"]
    yield f"We compared the detectors {_listed(map(cite.named, board['detector'].unique()))}."
    groups = (
        f"in {compare['subject_folds']} groups" if compare["subject_folds"] else "one at a time"
    )
    for protocol in board["protocol"].unique():
        yield f"They were {_PROTOCOLS[protocol].format(folds=compare['folds'], groups=groups)}."
    yield (
        "Scaling, hyperparameters and probabilities were learned from the training part alone, and "
        "no prediction used a later sample."
    )
    if tables["paired_tests"].empty:
        return
    for metric, names in board.groupby("primary_metric")["dataset"].unique().items():
        words = METRIC_WORDS[metric] + " with the reference in each subject" * (metric == RHO)
        yield f"On {_listed(names)}, the detectors were ranked and tested by their {words}."
    yield (
        "We compared them with chance and in pairs by t tests over subjects, with jackknife "
        "standard errors. A rival below chance counted as chance. The p values were corrected by "
        f"step-down max-T{cite('westfall1993')}, and the 95% confidence intervals were not."
    )
    if any(variance_inflation(protocol) > 1 for protocol in board["protocol"].unique()):
        yield (
            "Where subjects shared training data, the variance was doubled in all tests and "
            f"intervals{cite('nadeau2003')}."
        )
    if len(tables["meta_analysis"]):
        yield f"The data sets were combined by Stouffer's method{cite('jayaram2018')}."
        yield "A person in several of them counted once."
