"""From files as labs have them, through cleaning, to features."""

import numpy as np
import pandas as pd
import pytest

from tests.io.writers import replace_bytes
from tests.support import DATASET, ENTRY, channel, cleaned, write_edf
from vigilflow.config.settings import Cleaning, Extraction, Features
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets.loading import load_recording
from vigilflow.features import USUAL_SETS
from vigilflow.features.epochs import extract
from vigilflow.io.store import stack
from vigilflow.signals.cleaner import clean

RATE_HZ = 128
NOISE_UV = np.random.default_rng(0).normal(0, 1, (4, 20 * RATE_HZ)) * [[8], [12], [16], [40]]
SIGNALS = dict(zip(("Fp1", "T7", "Oz", "VEOG"), NOISE_UV, strict=True))


def features_of_file(path, sets=USUAL_SETS, **dataset):
    """Read and clean one file, and return its table of features."""
    entry, options = ENTRY | {"sources": [{"path": str(path)}]}, DATASET | dataset
    recording = clean(load_recording(entry, options), entry, Cleaning())
    return extract(recording, sets, Extraction.of_dataset(options, Features()))


def write_scaled_edf(path, signals, scale=1, unit="uV"):
    """Write the signals into an EDF file, with this scale and unit."""
    return write_edf(path, {k: (v * scale, RATE_HZ) for k, v in signals.items()}, unit=unit)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """Return the features of the signals from an ordinary EDF file."""
    table = features_of_file(write_scaled_edf(tmp_path_factory.mktemp("usual") / "r.edf", SIGNALS))
    assert table.filter(like="band-power")[1:].notna().all(axis=None)
    return table


def assert_alike(actual, expected):
    """Assert that two tables of features agree, up to the resolution of EDF."""
    pd.testing.assert_frame_equal(actual, expected, check_like=True, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        (b"V", 1e-6),
        (b"v", 1e-6),
        (b"mV", 1e-3),
        (b"MV", 1e-3),
        (b"UV", 1),
        (b"", 1),
        *(("µV".encode(page), 1) for page in ("utf-8", "latin-1", "cp437")),
        *(("μV".encode(page), 1) for page in ("utf-8", "shift-jis")),
        ("µV".upper().encode(), 1),
        ("µV".encode().decode("latin-1").encode(), 1),
    ],
)
@pytest.mark.filterwarnings("error::vigilflow.errors.InputWarning")
def test_every_unit_gives_equal_features(tmp_path, usual, unit, scale):
    path = write_scaled_edf(tmp_path / "r.edf", SIGNALS, scale, unit="????????")
    replace_bytes(path, b"?" * 32, unit.ljust(8) * 4)
    assert_alike(features_of_file(path), usual)


@pytest.mark.parametrize(("heading", "scale"), [("{} [V]", 1e-6), ("{}_mv", 1e-3), ("{} (µV)", 1)])
def test_units_in_the_headings_of_a_table(tmp_path, usual, heading, scale):
    table = pd.DataFrame({heading.format(name): v * scale for name, v in SIGNALS.items()})
    table.assign(time_s=table.index / RATE_HZ).to_parquet(tmp_path / "r.parquet")
    assert_alike(features_of_file(tmp_path / "r.parquet"), usual)


def test_volts_without_a_unit_are_named_even_after_a_flat_start():
    values = np.r_[np.zeros(70 * RATE_HZ), np.tile(NOISE_UV[0], 4) / 1e6]
    with pytest.raises(InputError, match=r"Cz would vary by .* if its unit is uV.*column 'unit'"):
        cleaned(channel("Cz", values, RATE_HZ, unit=""))


@pytest.mark.parametrize(
    ("unit", "scale", "message"),
    [("", 1e-6, "Pz would vary"), ("V", 1, "Pz would vary"), ("counts", 1, "Pz: .* counts")],
)
def test_one_channel_with_a_doubtful_unit_is_named(unit, scale, message):
    with pytest.warns(InputWarning, match=message):
        cleaned(
            channel("Cz", NOISE_UV[0], RATE_HZ), channel("Pz", NOISE_UV[1] * scale, RATE_HZ, unit)
        )


@pytest.mark.parametrize("sets", [USUAL_SETS, ["periodogram"]])
def test_other_spellings_in_another_order_give_the_same_columns(tmp_path, sets):
    renamed = {"VEOG": "VEOG", "OZ": "Oz", "EEG T3-LE": "T7", "EEG FP1-Ref": "Fp1"}
    other = write_scaled_edf(
        tmp_path / "b.edf", {new: SIGNALS[old] for new, old in renamed.items()}
    )
    assert_alike(
        features_of_file(other, sets),
        features_of_file(write_scaled_edf(tmp_path / "a.edf", SIGNALS), sets),
    )


def test_the_config_names_a_channel_in_any_spelling(tmp_path):
    path = write_scaled_edf(
        tmp_path / "r.edf", {"EEG T3-Ref": NOISE_UV[0], "EEG Oz-Ref": NOISE_UV[1]}
    )
    columns = features_of_file(path, channels={"t7": "other"}).filter(like="alpha").columns
    assert list(columns) == ["band-power/Oz/alpha"]


def test_a_channel_that_one_subject_lacks_is_empty_for_that_subject(tmp_path, usual):
    fewer = features_of_file(
        write_scaled_edf(tmp_path / "r.edf", {k: v for k, v in SIGNALS.items() if k != "T7"})
    )
    second = stack([usual, fewer])[len(usual) :].reset_index(drop=True)
    assert_alike(second, usual.assign(**dict.fromkeys(usual.filter(like="/T7/"), np.nan)))


def test_duplicate_names_hide_no_channel(tmp_path, usual):
    path = replace_bytes(write_scaled_edf(tmp_path / "r.edf", SIGNALS), b"T7 ", b"Fp1")
    assert_alike(
        features_of_file(path), usual.rename(columns=lambda c: c.replace("/T7/", "/Fp1 #2/"))
    )


def test_the_order_of_two_eog_channels_does_not_choose_between_them(tmp_path):
    pair = {"LOC": NOISE_UV[2], "ROC": NOISE_UV[3]}
    swapped = write_scaled_edf(tmp_path / "b.edf", dict(reversed(pair.items())))
    assert_alike(
        features_of_file(swapped), features_of_file(write_scaled_edf(tmp_path / "a.edf", pair))
    )


@pytest.mark.parametrize("level_uv", [0, 250])
def test_a_dead_channel_has_no_features_and_spoils_no_other(tmp_path, usual, level_uv):
    actual = features_of_file(
        write_scaled_edf(
            tmp_path / "r.edf", SIGNALS | {"T7": np.full(20 * RATE_HZ, level_uv * 1.0)}
        )
    )
    assert_alike(actual, usual.assign(**dict.fromkeys(usual.filter(like="/T7/"), np.nan)))


@pytest.mark.parametrize("samples", [2, RATE_HZ])
def test_a_recording_shorter_than_an_epoch_has_no_rows(tmp_path, usual, samples):
    table = pd.DataFrame(SIGNALS)[:samples]
    table.assign(time_s=table.index / RATE_HZ).to_csv(tmp_path / "r.csv", index=False)
    actual = features_of_file(tmp_path / "r.csv")
    assert (len(actual), list(actual)) == (0, list(usual))


def test_epochs_in_the_gap_of_an_edf_are_empty_and_later_ones_keep_their_time(tmp_path):
    path = write_edf(tmp_path / "r.edf", {"Oz": (NOISE_UV[0], RATE_HZ)}, [(0, 0, "start")])
    whole = features_of_file(path)["band-power/Oz/beta"]
    replace_bytes(path, b"EDF+C", b"EDF+D")
    for second in range(19, 9, -1):
        replace_bytes(path, b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    beta = features_of_file(path)["band-power/Oz/beta"]
    assert beta[6:20].isna().all()
    np.testing.assert_allclose(beta[[1, 2, 3, 4, 22, 23, 24]], whole[[1, 2, 3, 4, 7, 8, 9]], 1e-3)


def test_a_dense_recording_is_cleaned_in_short_blocks_and_whole():
    values_uv = np.random.default_rng(0).normal(0, 20, 9001)
    recording = cleaned(*(channel(f"EOG {n}", values_uv, 75 * 20) for n in range(300)))
    lengths = [chunk.samples for _, chunk in recording.chunks()]
    assert (len(lengths), sum(lengths)) == (2, 451)


def test_an_event_column_that_is_never_zero_is_named(tmp_path):
    path = write_scaled_edf(
        tmp_path / "r.edf", {"Cz": NOISE_UV[0], "Status": 1000 + (NOISE_UV[1] > 0) * 1.0}
    )
    entry = ENTRY | {"sources": [{"path": str(path), "event_column": "status"}]}
    with pytest.warns(InputWarning, match="'status' is never 0"):
        assert load_recording(entry, DATASET).events == [(0, 20, "status")]
