"""Scores the detectors in the measures of a data set's paper, beside the published values."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from vigilflow.config.settings import Extraction, Features
from vigilflow.datasets import OpenedDataset
from vigilflow.datasets.loading import read_beside
from vigilflow.evaluation import columns
from vigilflow.evaluation.columns import TableRow
from vigilflow.evaluation.metrics import auroc, balanced_accuracy, count_confusions
from vigilflow.io.store import iter_groups, stack, typed_frame
from vigilflow.references import REFERENCES, to_labels
from vigilflow.signals.streams import CleanRecording

MEASURES = {
    "recordings_right": "Recordings right, by a vote",
    "recording_pearson_r": "Pearson r, mean over recordings",
    "recording_rmse": "RMSE, mean over recordings",
    "stimuli_accuracy": "Accuracy at the stimuli",
    "stimuli_balanced_accuracy": "Balanced accuracy at the stimuli",
    "stimuli_auroc": "AUROC at the stimuli",
}


def beside_published(
    datasets: Iterable[OpenedDataset], recordings: pd.DataFrame, chosen: Iterable[pd.DataFrame]
) -> pd.DataFrame:
    """Return a row for each detector and published score whose protocol was run."""
    by_name = {dataset.name: dataset for dataset in datasets if dataset.published}
    measured: list[TableRow] = []
    for run, group in iter_groups(
        recordings[recordings["dataset"].isin(by_name)], list(columns.RUN)
    ):
        measured += [run | {"measure": k, "value": v} for k, v in _recording_measures(group)]
    stimuli = {
        (name, paper.protocol): _labelled_stimuli(dataset)
        for name, dataset in by_name.items()
        for paper in dataset.published
        if paper.measure == "stimuli_accuracy"
    }
    for table in chosen if stimuli else ():
        for run, group in iter_groups(table, list(columns.RUN)):
            if (asked := stimuli.get((run["dataset"], run["protocol"]))) is not None:
                measured += [
                    run | {"measure": k, "value": v} for k, v in _stimulus_measures(group, asked)
                ]
    rows = []
    for row in measured:
        papers = [
            {"published": paper.value, "source": paper.source, "note": paper.note or None}
            for paper in by_name[row["dataset"]].published
            if (paper.protocol, paper.measure) == (row["protocol"], row["measure"])
        ]
        # Where nearly all stimuli are alert, accuracy must not stand alone.
        rows += [row | paper for paper in papers or [{}] * row["measure"].startswith("stimuli")]
    return typed_frame(rows, columns.PUBLISHED)


def _recording_measures(recordings: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield the name and value of each measure that is a mean over recordings."""
    labelled = recordings.dropna(subset="label")
    yield "recordings_right", (labelled["label"] == labelled["predicted"]).astype(float).mean()
    yield from ((f"recording_{name}", recordings[name].mean()) for name in ("pearson_r", "rmse"))


def _labelled_stimuli(dataset: OpenedDataset) -> pd.DataFrame | None:
    """Return the time and class of each stimulus, or None unless the reference is reaction time."""
    settings, tables = Extraction.of_dataset(dataset.options, Features()), []
    if settings.reference.kind != "reaction-time":
        return None
    for entry in dataset.entries:
        responses = read_beside(entry, "responses", dataset.options)
        time_s = np.array([response.onset_s for response in responses])
        time_s = time_s[time_s <= (settings.duration_s or np.inf)]
        recording = CleanRecording(entry, [], np.inf, [], responses, lambda: iter(()))
        values = REFERENCES["reaction-time"].compute(recording, time_s, settings)
        truth = to_labels(values, settings.reference.classes)
        tables.append(
            pd.DataFrame({"recording": entry["recording"], "time_s": time_s, "truth": truth})
        )
    return stack(tables).dropna().sort_values("time_s")


def _stimulus_measures(
    predictions: pd.DataFrame, stimuli: pd.DataFrame
) -> Iterator[tuple[str, float]]:
    """Yield the name and value of each measure at the stimuli, from the latest prediction."""
    latest = pd.merge_asof(stimuli, predictions.sort_values("time_s"), on="time_s", by="recording")
    scored = latest.dropna(subset="predicted")
    truth, predicted = (scored[name].to_numpy(int) for name in ("truth", "predicted"))
    if len(truth):
        yield "stimuli_accuracy", np.mean(truth == predicted)
        yield "stimuli_balanced_accuracy", balanced_accuracy(count_confusions(truth, predicted))[0]
        yield "stimuli_auroc", auroc(truth > 0, scored["score"].to_numpy())
