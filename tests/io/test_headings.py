"""What a channel's or a column's name says, in any style of writing it."""

import pytest

from vigilflow.io.channel_names import (
    electrode,
    eog_direction,
    infer_kind,
    matching_names,
    split_unit,
)


def styles(words):
    parts = words.split()
    return [words, "_".join(parts), "".join(map(str.capitalize, parts)), words.upper()]


@pytest.mark.parametrize(
    "words",
    ["pupil x", "left pupil y", "pupil id", "gaze direction q", "pupil conf", "eyelid state"],
)
def test_bookkeeping_is_no_signal_in_any_style(words):
    assert {infer_kind(name) for name in [*styles(words), "EOGTrig", "Right AUX"]} == {"other"}


@pytest.mark.parametrize(
    ("words", "kind"),
    [("pupil diameter left", "pupil"), ("gaze x", "gaze"), ("eyelid opening", "eyelid")],
)
def test_a_signal_is_one_in_any_style(words, kind):
    assert {infer_kind(name) for name in styles(words)} == {kind}


def test_a_bracket_that_tells_channels_apart_is_no_unit():
    for heading in ("EEG (Fp1)", "EEG [C3-M2]", "Pupil (left eye)", "EOG (vert)", "EOG (H)"):
        assert split_unit(heading) == (heading, "")
    assert split_unit("Pupil (left) [mm]") == ("Pupil (left)", "mm")
    assert split_unit("time [h]") == ("time", "h")
    assert electrode("EEG (Fp1)") == "Fp1"


def test_an_inverted_eog_keeps_its_direction():
    names = ["HEOG inverted", "EOG_h_converted", "EOG (H)", "VEOG inverted"]
    assert list(map(eog_direction, names)) == [*["horizontal"] * 3, "vertical"]


def test_an_eog_goes_by_any_of_its_spellings():
    assert matching_names("VEOG", ["EOG vertical", "EOG horizontal"]) == ["EOG vertical"]
    assert matching_names("EOG vertical", ["heog", "veog_uV"]) == ["veog_uV"]


def test_a_remark_in_brackets_leaves_the_kind():
    headings = ["steering (deg left)", "Fz (uV, inverted)", "Fz (Cz)", "PupilDiameterX [mm]"]
    kinds = [infer_kind(split_unit(heading)[0]) for heading in headings]
    assert kinds == ["steering", "eeg", "eeg", "pupil"]
