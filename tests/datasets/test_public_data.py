from pathlib import Path

import numpy as np
import pytest

from tests.support import channel, cleaned, settings
from vigilflow.datasets.massoz import read_responses
from vigilflow.pipeline.plan import Plan
from vigilflow.references import reaction_time, to_labels


def opened(kind, sample_data):
    return Plan({"datasets": {kind: {"kind": kind, "root": str(sample_data / kind)}}}).datasets[
        kind
    ]


def test_eegmat_has_rest_as_label_1_and_equal_lengths(sample_data):
    dataset = opened("eegmat", sample_data)
    labels = {entry["recording"]: entry["label"] for entry in dataset.subjects["00"]}
    assert labels == {"Subject00_1": 1, "Subject00_2": 0}
    assert dataset.options["duration_s"] == 60


def test_massoz_gives_the_authors_labels(sample_data):
    dataset = opened("massoz", sample_data)
    assert len(dataset.subjects) == 29
    labels = []
    for entry in (entry for entries in dataset.subjects.values() for entry in entries):
        responses = read_responses(Path(entry["responses"]))
        recording = cleaned(
            channel("eyelid", np.ones(9), 30),
            responses=responses,
            speed_shift_hz=entry["speed_shift_hz"],
        )
        stimuli_s = np.array([response.onset_s for response in responses])
        values = reaction_time.mean_reaction_time_ms(
            recording, stimuli_s, settings(reference=dataset.options["reference"])
        )
        labels += list(to_labels(values, dataset.options["reference"]["classes"]))
    # The authors' own code rounds times to frames, and gives 5,498 with 2.9% drowsy.
    assert np.count_nonzero(~np.isnan(labels)) == pytest.approx(5498, abs=10)
    assert np.nanmean(labels) == pytest.approx(0.029, abs=0.001)
