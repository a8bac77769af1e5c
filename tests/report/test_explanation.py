"""The report's explanations, on recordings whose answers are known."""

import base64
import json
import re
import zlib
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

import vigilflow as vf
from tests.browser import browsing, zoomed
from tests.evaluation.cohorts import epochs
from tests.support import blink_wave, channel, cleaned, fitting, write_edf
from vigilflow.cli import main
from vigilflow.datasets.catalogue import CATALOGUE
from vigilflow.detectors import DETECTORS
from vigilflow.evaluation.explaining import GAPS, feature_effects, withheld_losses
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.references import REFERENCES
from vigilflow.report import methods
from vigilflow.report.gallery import colours_of
from vigilflow.report.views import view_of

SITES = ("Fp1", "Fz", "Cz", "T7", "Pz", "O1", "O2")
HOSTILE = '</script><img src=x onerror="document.title=1">'
TIME_S = np.arange(120 * 128) / 128
DROWSY = TIME_S % 40 >= 20


def unpacked(text):
    return json.loads(zlib.decompress(base64.b64decode(text)))


def values_of(lane):
    rows = np.array([list(base64.b64decode(row)) for row in lane["rows"]])
    return np.where(rows == 255, np.nan, lane["low"] + rows / 254 * (lane["high"] - lane["low"]))


def report_of(folder, hertz, detector="logistic"):
    """In a nap, a rhythm grows at the back of the head. One subject has it the other way round."""
    rng, rows = np.random.default_rng(0), []
    for number, subject in enumerate([*"abcdefg", HOSTILE]):
        rhythm = 8 * ((subject == HOSTILE) != DROWSY) * np.sin(2 * np.pi * hertz * TIME_S)
        signals = {s: (rng.normal(0, 10, len(TIME_S)) + rhythm * (s[0] == "O"), 128) for s in SITES}
        notes = [(start_s, 20, "nap") for start_s in (20, 60, 100)] + [(5, 1, HOSTILE)]
        path = write_edf(folder / f"{number}.edf", signals, notes)
        rows.append({"subject": subject, "path": path, "annotation": "nap"})
    lab = vf.dataset("sheet", path=pd.DataFrame(rows), features=["band-power"])
    config = {"cleaning": {"reject_artifacts": False}, "report": {"views_mb": 0.4}}
    results = vf.compare(lab, detector, "leave-subject-out", bootstrap=100, config=config)
    return results.report(folder / "report.html")


def test_the_report_names_the_rhythm_its_place_and_the_odd_subject(tmp_path):
    with browsing() as (page, requests, errors):
        page.goto((report := report_of(tmp_path, hertz=10)).as_uri())
        text, first, title = page.inner_text("body"), page.inner_text("option"), page.title()
        packed = page.eval_on_selector_all("option", "all => all.map(o => o.dataset.packed)")
        assert zoomed(page)[0] == "0:00.0 to 2:02.0 of 2:02.0"
    assert re.search(r"band-power/O[12]/alpha is higher in the drowsy epochs of 7 of 8", text)
    assert "the occipital region" in text and "the measure alpha" in text
    assert "muscle" not in text and "The scalp maps show" in text
    assert f"Subject {HOSTILE} causes" in text and first.startswith(f"{HOSTILE}: ")
    assert (title, requests, errors) == ("vigilflow report", [report.as_uri()], [])
    assert len(packed) == 8 and 0.1e6 < sum(map(len, packed)) < 0.4e6


def test_a_detector_that_leans_on_a_muscle_band_draws_a_warning(tmp_path):
    assert "largely muscle activity" in report_of(tmp_path, hertz=37).read_text()


@pytest.mark.parametrize("rhythm_uv", [0, 20])
def test_the_answer_names_a_shortcut_unless_the_clock_is_beaten(tmp_path, rhythm_uv):
    rng, rows = np.random.default_rng(0), []
    for subject, (label, duration_s) in product(range(8), enumerate([30, 60])):
        time_s = TIME_S[: duration_s * 128]
        eeg = rng.normal(0, 10, len(time_s)) + label * rhythm_uv * np.sin(2 * np.pi * 10 * time_s)
        path = write_edf(tmp_path / f"{subject}-{label}.edf", {"O1": (eeg, 128)})
        rows.append({"subject": subject, "path": path, "label": label})
    lab = vf.dataset("sheet", path=pd.DataFrame(rows))
    results = vf.compare(lab, "logistic", "leave-subject-out", bootstrap=100)
    page = results.report(tmp_path / "report.html").read_text()
    answer, _, rest = page.partition("What was run</h2>")
    assert "gives the label away" in rest
    assert ("gives the label away" in answer) == (not rhythm_uv)


def test_a_detector_on_signals_has_regions_withheld(tmp_path):
    page = report_of(tmp_path, 10, {"a-riemann": "riemann"}).read_text()
    assert re.search("riemann (seems to )?depends? most on the occipital region", page)


@pytest.mark.parametrize("follows_label", [True, False])
def test_gaps_matter_only_if_they_follow_the_label(follows_label):
    table = epochs(subjects=6, effect=0)
    table[["table/0", "table/1"]] += 10 * np.random.default_rng(0).choice([-1, 1], (len(table), 1))
    lost = table["label"] > 0 if follows_label else table.index % 24 < 12
    table.loc[lost, ["table/0", "table/1"]] = np.nan
    task = {"detector": "knn", "protocol": "leave-subject-out", "points": [{}]}
    settings = fitting(reference={"kind": "condition", "classes": [[0, 0], [1, 1]]})
    losses = withheld_losses(task, settings, table).set_index(["kind", "withheld"])["value"]
    assert losses[GAPS] > 0.3 if follows_label else abs(losses[GAPS]) < 0.1


def test_effects_are_cliffs_delta_with_the_surest_first():
    table = epochs(subjects=4, effect=0)
    table["table/2"] -= table["label"]
    table.loc[::7, "table/2"] = np.nan
    subjects = [own for _, own in table.groupby("subject")]
    deltas = []
    for own in subjects:
        low, high = (values.dropna() for _, values in own.groupby("label")["table/2"])
        deltas.append(2 * mannwhitneyu(high, low).statistic / len(low) / len(high) - 1)
    first = feature_effects(subjects).iloc[0]
    assert (first["feature"], first["agreeing"]) == ("table/2", 4)
    assert first["value"] == pytest.approx(np.mean(deltas))
    constant = feature_effects(own.assign(**{"table/0": 1.0}) for own in subjects)
    assert constant["feature"].iloc[-1] == "table/0"


@pytest.mark.parametrize("size_bytes", [15_000, 2_000_000])
def test_a_view_has_the_signal_its_marks_its_rhythm_and_its_blinks_in_their_places(size_bytes):
    rng = np.random.default_rng(0)
    eeg = rng.normal(0, 2, len(TIME_S)) + 20 * DROWSY * np.sin(2 * np.pi * 10 * TIME_S)
    eeg[50 * 128 : 54 * 128] = np.nan
    eog = rng.normal(0, 3, len(TIME_S)) + 200 * blink_wave(
        120, 128, [(s, 0.3) for s in range(5, 120, 10)]
    )
    recording = cleaned(channel("O1", eeg, 128), channel("VEOG", eog, 128))
    labels = pd.DataFrame({"time_s": TIME_S[255::256], "label": 1 * DROWSY[255::256]})
    text, spectra = view_of(recording, size_bytes, epochs=labels)
    signal, _, spectrogram, blinks = unpacked(text)
    time_s = signal["step_s"] * np.arange(values_of(signal).shape[1])
    flags = np.array(list(base64.b64decode(signal["flags"])))
    assert len(text) < size_bytes
    assert time_s[flags & 1 > 0][[0, -1]] == pytest.approx([50, 54], abs=0.2)
    highest = [np.nanmax(values_of(signal)[:, abs(time_s - at_s) < 5]) for at_s in (10, 30)]
    assert highest[0] < 10 and 20 < highest[1] < 30
    column = values_of(spectrogram)[:, round(30 / spectrogram["step_s"])]
    assert (column.argmax() + 1) / len(column) * spectrogram["top_hz"] == 10
    assert np.array(blinks["spans"])[:, 0] == pytest.approx(np.arange(5, 120, 10), abs=0.1)
    power_uv2 = spectra.query("8 <= frequency_hz <= 12").groupby("label")["density"].sum() / 2
    assert power_uv2[0] < 2 and power_uv2[1] == pytest.approx(20**2 / 2, rel=0.05)


def test_inspect_plots_one_file(tmp_path, capsys):
    noise = np.random.default_rng(0).normal(0, 10, len(TIME_S))
    path = write_edf(tmp_path / "<b>.edf", {"Cz": (noise, 128)}, [(5, 1, HOSTILE)])
    assert main(["inspect", str(path), "--plot", str(tmp_path / "view.png")]) == 2
    assert "Name it view.html" in capsys.readouterr().err
    view = tmp_path / "view.html"
    assert main(["inspect", str(path), "--plot", str(view)]) == 0
    with browsing() as (page, requests, errors):
        page.goto(view.as_uri())
        assert zoomed(page)[0].endswith("of 2:00.0") and page.inner_text("h1") == "<b>.edf"
    assert (requests, errors) == ([view.as_uri()], [])


def test_the_methods_can_speak_of_everything_and_cite_what_they_name():
    cite = methods._Citations()
    assert {*CATALOGUE} <= {*methods.CITED}
    assert {*PROTOCOLS} == {*methods._PROTOCOLS} and {*REFERENCES} == {*methods._REFERENCES}
    assert cite.named("lda") == "lda (Pedregosa et al. 2011)"
    assert cite.named("phmm") == "phmm (Sun and Lu 2012)"
    assert list(cite.used) == ["pedregosa2011", "sun2012"]
    for name in methods.CITED:
        assert cite.named(name).endswith(")")
    assert all(entry.count("{") == entry.count("}") for entry in cite.entries.values())


def test_each_detector_has_a_colour_of_its_own_whatever_the_order():
    names = [*DETECTORS, "mine", "yours"]
    assert colours_of(names) == colours_of(names[::-1])
    assert len({colours_of(names)[name] for name in names}) == len(names)
