import json

import numpy as np
import pytest

from tests.io import writers
from tests.support import write_edf
from vigilflow.cli import main

pytestmark = pytest.mark.filterwarnings("always::vigilflow.errors.InputWarning")


@pytest.fixture
def inspect(capsys):
    """Return a function that runs `vigilflow inspect`."""

    def run(*arguments, status=0):
        """Run the command, assert its exit status, and return what it printed."""
        assert main(["inspect", *map(str, arguments)]) == status
        return capsys.readouterr()

    return run


def test_the_json_and_what_was_inferred(tmp_path, inspect):
    path = tmp_path / "a.csv"
    path.write_text("time,pupil_mm,note\n0,3.5,\n20,-1,go\n40,3.6,\n80,3.7,\n100,3.8,\n")
    out, err = inspect(path, "--json")
    pupil = {"name": "pupil", "kind": "pupil", "unit": "mm", "rate_hz": 50}
    assert json.loads(out) == {
        "duration_s": 0.12,
        "events": 1,
        "channels": [pupil | {"samples": 6, "missing": 2}],
    }
    for text in (err, inspect(path).out):
        assert "'time' counts in ms" in text
        assert "rate of 50 Hz follows from the stamps" in text


def test_what_is_not_safe_to_infer_is_asked_for(tmp_path, inspect):
    (tmp_path / "a.csv").write_text("Cz\n1.5\n2.5\n")
    assert "Give rate_hz" in inspect(tmp_path / "a.csv", status=2).err
    assert inspect(tmp_path / "a.csv", "--rate-hz", 4).out.startswith("0.5 s, 1 channel")


def test_a_dead_channel_and_an_implausible_amplitude_are_named(tmp_path, inspect):
    signals = {"Cz": (writers.VALUES_UV[0] / 1e6, 100), "Pz": (np.zeros(1000), 100)}
    out, err = inspect(write_edf(tmp_path / "r.edf", signals, [(1, 0, "\x1b[2Jx")], unit=""))
    assert "Pz: no signal" in err
    assert "Cz would vary by" in err
    assert "\\x1b[2Jx" in out


@pytest.mark.parametrize("writer", [*writers.OF_EEG, writers.asc])
def test_each_format(tmp_path, inspect, writer):
    channels = json.loads(inspect(writer(tmp_path), "--json").out)["channels"]
    assert [channel["missing"] for channel in channels] == [0, 0, 0]
