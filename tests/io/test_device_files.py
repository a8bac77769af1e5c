"""Made-up files in the layouts that devices write, against what expected.json says they hold."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError
from vigilflow.io.summary import summarise

FOLDERS = [Path(__file__).with_name(name) for name in ("devices", "more-devices")]
EXPECTED = {
    folder / name: expected
    for folder in FOLDERS
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}


@pytest.mark.parametrize("path", EXPECTED, ids=lambda path: path.name)
def test_a_device_file_holds_what_is_expected(path):
    expected = EXPECTED[path]
    rate_hz = float(expected["args"][1]) if "args" in expected else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            recording = read(path, rate_hz=rate_hz)
        except InputError as error:
            assert re.search(expected.get("refusal", "^$"), str(error))
            return
        summary = summarise(recording, path.name)
    told = "\n".join(str(warning.message) for warning in caught)
    assert re.search(expected.get("warning", ""), told)
    assert not re.search(expected.get("no_warning", "(?!)"), told)
    assert summary["duration_s"] == pytest.approx(expected["duration_s"], rel=0.015)
    channels = {channel["name"]: channel for channel in summary["channels"]}
    # `column 2` stands for whatever name the second channel gets.
    numbered = {f"column {n}": channel for n, channel in enumerate(summary["channels"], start=1)}
    for wanted in expected["channels"]:
        channel = (numbered | channels)[wanted["name"]]
        for key, value in wanted.items():
            if str(value).startswith("not "):
                assert channel[key] != value.removeprefix("not ")
            elif value is not None and key != "name":
                assert channel[key] == (pytest.approx(value, 0.015) if key == "rate_hz" else value)
    assert not set(expected.get("absent", ())) & set(channels)
    assert summary["events"] == expected.get("events", summary["events"])
    if "onsets" in expected:
        onsets_s = [event.onset_s for event in recording.events]
        np.testing.assert_allclose(onsets_s, expected["onsets"], atol=0.01)
    if "first_value" in expected:
        assert recording.channels[0].values[0] == pytest.approx(expected["first_value"], abs=0.05)
