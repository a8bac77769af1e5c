"""The model file is plain data, and says what is wrong with it."""

import json
import pickle
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.monitor.recordings import eyelids, model_file
from vigilflow import Model, Monitor
from vigilflow.core.errors import InputError
from vigilflow.monitor.model import checksum

HEADER = ("format", "format_version", "sha256")


def content_of(detector="ghmm"):
    return json.loads(model_file("eyelid", detector).read_text(), parse_constant=pytest.fail)


def resealed(content, path):
    content["sha256"] = checksum({k: v for k, v in content.items() if k not in HEADER})
    path.write_text(json.dumps(content))
    return path


def test_it_says_where_it_comes_from():
    content = content_of()
    made = content["provenance"]
    assert (content["format_version"], made["subjects"], made["epochs"]) == (2, ["s1", "s2"], 114)
    assert made["epochs_of_class"] == [74, 40]
    best = min(made["grid"], key=lambda point: point["validation_loss"])
    assert content["point"]["states"] == best["states"]
    assert [channel["rate_hz"] for channel in content["montages"][0]] == [30, 30]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_save_it_in_its_own_way(encoding, tmp_path):
    text = json.dumps(content_of(), indent=4, sort_keys=True)
    (tmp_path / "m").write_text(text, encoding, newline="\r\n")
    samples = eyelids(0, 10)
    assert Monitor(tmp_path / "m").push(samples) == Monitor(model_file("eyelid", "ghmm")).push(
        samples
    )


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "m").write_text(json.dumps({"format": "vigilflow-model", "format_version": 3}))
    with pytest.raises(InputError, match=r"format version 3, which is newer.*Upgrade"):
        Model.load(tmp_path / "m")


@pytest.mark.parametrize("content", [pickle.dumps({}), b"time_s,a\n0,1\n", b"[1]", b"{}", b"{\xff"])
def test_other_files_are_no_models(content, tmp_path):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(InputError, match="m is not a vigilflow model"):
        Model.load(tmp_path / "m")


@given(share=st.floats(0.01, 0.999), cut=st.booleans())
def test_a_cut_or_a_changed_digit_is_noticed(share, cut, tmp_path_factory):
    text, path = model_file("eyelid", "ghmm").read_text(), tmp_path_factory.getbasetemp() / "m"
    # The first digit of a fraction, as the last may lie below a number's precision.
    points = [i + 1 for i, mark in enumerate(text) if mark == "." and text[i + 1].isdigit()]
    place = points[int(share * len(points))]
    changed = "1" if text[place] != "1" else "2"
    path.write_text(text[:place] if cut else text[:place] + changed + text[place + 1 :])
    with pytest.raises(InputError, match="m is damaged"):
        Model.load(path)


@pytest.mark.parametrize("detector", ["ghmm", "phmm", "logistic"])
def test_a_missing_part_is_a_message_even_with_the_right_checksum(detector, tmp_path):
    whole = content_of(detector)
    needed = [key for key in whole if key not in (*HEADER, "ranges", "samples")]
    lacking = [{k: v for k, v in whole.items() if k != key} for key in needed]
    lacking += [
        whole | {"parameters": {k: v for k, v in whole["parameters"].items() if k != key}}
        for key in whole["parameters"]
    ]
    lacking += [whole | {"features": whole["features"][1:]}, whole | {"provenance": {}}]
    for content in lacking:
        with pytest.raises(InputError, match="m is damaged"):
            Model.load(resealed(content, tmp_path / "m"))


@pytest.mark.parametrize("place", ["detector", "features", "kind"])
def test_nothing_that_it_names_is_imported(place, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_model.py").write_text("Classifier = None\n")
    monkeypatch.syspath_prepend(tmp_path)
    content, name = content_of(), "named_in_a_model.Classifier"
    if place == "kind":
        content["config"]["datasets"]["lab"]["kind"] = name
    else:
        content[place] = name if place == "detector" else [f"{name}/x"]
    with pytest.raises(InputError, match=name):
        Model.load(resealed(content, tmp_path / "m"))
    assert "named_in_a_model" not in sys.modules


def test_a_model_without_ranges_gives_the_same_readings(tmp_path):
    replace(Model.load(model_file()), ranges=None).save(tmp_path / "model.json")
    found, expected = (
        Monitor(path).push(eyelids(3)) for path in (tmp_path / "model.json", model_file())
    )
    assert found == expected


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "m").open("wb") as file:
        file.write(model_file().read_bytes())
        file.truncate(5 * 10**9)
    with pytest.raises(InputError, match="m has 5,000,000,000 bytes, over the limit of 500,"):
        Model.load(tmp_path / "m")


def test_it_cannot_name_a_feature_set_of_a_user(tmp_path):
    (tmp_path / "sets.py").write_text("raise SystemExit\n")
    content = content_of() | {"users_sets": {"eyelid-closure": f"{tmp_path}/sets.py:Set"}}
    assert Monitor(resealed(content, tmp_path / "m")).push(eyelids(0, 4))
