"""A monitor leaves out what a file marks as bad, as the workflow does."""

from itertools import chain

import numpy as np
import pytest

from tests.monitor.recordings import (
    AMPLIFIER_HZ,
    EYELIDS,
    TRACKER_HZ,
    as_table,
    eyelids,
    model_file,
    voltages,
)
from tests.support import ENTRY, cleaned, settings, write_edf
from vigilflow import Model, Monitor, read
from vigilflow.core.errors import InputWarning
from vigilflow.monitor.devices import read_as_trained
from vigilflow.monitor.readings import EYES_CLOSED
from vigilflow.monitor.streaming import play
from vigilflow.references.perclos import perclos

pytestmark = pytest.mark.filterwarnings("ignore::vigilflow.errors.InputWarning")


def followed(kind, path):
    model = Model.load(str(model_file(kind)))
    (channels,) = read_as_trained(model, ENTRY | {"sources": [{"path": str(path)}]}, {})
    return as_table(list(chain(*play(Monitor(model, channels), channels))))


def test_marked_eeg_is_like_lost_eeg(tmp_path):
    signals = {name: (values, AMPLIFIER_HZ) for name, values in voltages(0).items()}
    whole = write_edf(tmp_path / "whole.edf", signals, [(40, 10, "fine")])
    with pytest.warns(InputWarning, match="marked as bad"):
        found = followed("eeg", write_edf(tmp_path / "r.edf", signals, [(40, 10, "BAD_cable")]))
    samples = {channel.name: channel.values for channel in read(whole).channels}
    for values in samples.values():
        values[40 * AMPLIFIER_HZ : 50 * AMPLIFIER_HZ] = np.nan
    monitor = Monitor(model_file("eeg"))
    expected = as_table(monitor.push(samples) + monitor.finish())
    np.testing.assert_allclose(found["score"], expected["score"], atol=1e-9)
    inside = found["time_s"].between(44, 50)
    assert found["score"][inside].isna().all()
    assert followed("eeg", whole)["score"][inside].notna().all()


@pytest.mark.parametrize(
    ("name", "is_closure"), [("BAD_head", False), ("fine", True), ("BAD_blink", True)]
)
def test_a_trackers_bad_span_is_no_closure(tmp_path, name, is_closure):
    samples = eyelids(0)
    samples[30 * TRACKER_HZ : 40 * TRACKER_HZ] = 0
    signals = {eye: (values, TRACKER_HZ) for eye, values in zip(EYELIDS, samples.T, strict=True)}
    readings = followed("eyelid", write_edf(tmp_path / "r.edf", signals, [(30, 10, name)], "px"))
    during = readings[readings["time_s"].between(32, 40)]
    assert (during["warning"] == EYES_CLOSED).any() == is_closure
    assert during["score"].isna().all() != is_closure


@pytest.mark.parametrize("kind", ["eyelid", "pupil"])
@pytest.mark.parametrize(
    ("marks", "expected"), [([], 0.2), ([(10, 4, "BAD")], 0), ([(0, 20, "BAD@@{} left")], 0.2)]
)
def test_perclos_goes_by_what_is_not_marked(tmp_path, kind, marks, expected):
    values = np.full(20 * TRACKER_HZ, 4.0)
    values[10 * TRACKER_HZ : 14 * TRACKER_HZ] = -1
    signals = {f"{kind} {side}": (values, TRACKER_HZ) for side in ("left", "right")}
    marks = [(*span, name.format(kind)) for *span, name in marks]
    recording = cleaned(*read(write_edf(tmp_path / "r.edf", signals, marks, "mm")).channels)
    assert perclos(recording, settings(), 20)[-1] == pytest.approx(expected, abs=0.01)
