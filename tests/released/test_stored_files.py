"""What a release stored opens in every later one.

Each folder here is named for the commit that wrote its files, from simulated data. Never edit one.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import settings
from vigilflow import HMM, Model, load_results
from vigilflow.cli import main
from vigilflow.errors import InputWarning
from vigilflow.io.store import read_table
from vigilflow.monitor.channels import NeededChannel
from vigilflow.monitor.corrections import describe_corrections_since

HERE = Path(__file__).parent
STORED = HERE / "dba8794"
RELEASES = ("dba8794", "595b026")
DRIVE = [
    *(str(STORED / name) for name in ("new-1.edf", "new-1-tracker.csv", "new-1-driving.csv")),
    *("--offset-s", "0", "1.5", "0"),
]
CAMERA = [str(HERE / "595b026" / "new-2-camera.csv")]
FIRST_MODELS = ["hybrid-hmm", "ghmm", "shmm", "class-hmm", "phmm", "hgmm", "logistic"]


@pytest.mark.parametrize(
    ("release", "name", "recording"),
    [
        *(("dba8794", name, DRIVE) for name in FIRST_MODELS),
        ("595b026", "hybrid-hmm", DRIVE),
        ("595b026", "lda", DRIVE),
        # Its eye has a shut level and blinks, and its file lacks rows.
        ("595b026", "camera", CAMERA),
    ],
)
def test_a_model_gives_the_readings_that_it_gave_then(release, name, recording, tmp_path, capsys):
    model, out = HERE / release / "models" / f"{name}.json", tmp_path / "readings.parquet"
    assert main(["monitor", str(model), *recording, "--parquet", str(out)]) == 0
    now, then = pd.read_parquet(out), pd.read_csv(HERE / release / "readings.csv")
    then = then[then["model"] == name]
    assert then["score"].nunique() > 1
    for column in ("time_s", "score", "estimate", "drowsy_within_60s"):
        np.testing.assert_allclose(now[column], then[column], rtol=1e-6, atol=1e-9, err_msg=column)
    assert now["warning"].fillna("").tolist() == then["warning"].fillna("").tolist()
    assert "Train it again" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "recording"),
    [("steering", DRIVE), ("gaze", DRIVE), ("alpha-spindles", DRIVE), ("perclos", CAMERA)],
)
def test_a_model_of_a_corrected_feature_runs_and_asks_to_be_trained_again(name, recording, capsys):
    assert main(["monitor", str(HERE / "595b026" / "models" / f"{name}.json"), *recording]) == 0
    said = capsys.readouterr()
    assert f"{name}.json was trained before vigilflow corrected" in said.err
    assert len(said.out.splitlines()) >= 10


def test_an_old_model_warns_of_shut_eyes_that_do_not_read_0(tmp_path):
    time_s, out = np.arange(40 * 30) / 30, tmp_path / "readings.parquet"
    is_shut = (time_s % 4 > 3.8) | (time_s > 24)
    ratio = np.random.default_rng(0).normal(np.where(is_shut, 0.114, 0.3), 0.01)
    pd.DataFrame({"time_s": time_s, "eyelid": ratio}).to_csv(tmp_path / "eye.csv", index=False)
    old, model = Model.load(HERE / "595b026" / "models" / "camera.json"), tmp_path / "model.json"
    # The warning "drowsy" would come first, so no score may reach its threshold.
    never = old.frozen._replace(rule=old.frozen.rule._replace(threshold=2))
    replace(old, frozen=never).save(model)
    assert main(["monitor", str(model), str(tmp_path / "eye.csv"), "--parquet", str(out)]) == 0
    closed_s = pd.read_parquet(out).query("warning == 'eyes closed'")["time_s"]
    assert closed_s.tolist() == [28, 32, 36, 40]


def test_an_old_model_still_takes_a_pause_for_a_closure(tmp_path):
    table, scores = pd.read_csv(CAMERA[0]), []
    in_pause = table["time_s"] % 4 > 3.5
    for source in (table[~in_pause], table.assign(eyelid=table["eyelid"].mask(in_pause))):
        source.to_csv(path := tmp_path / "eye.csv", index=False)
        model, out = HERE / "595b026" / "models" / "camera.json", tmp_path / "out.parquet"
        assert main(["monitor", str(model), str(path), "--parquet", str(out)]) == 0
        scores.append(pd.read_parquet(out)["score"][:15])
    np.testing.assert_allclose(*scores, atol=0.01)


@pytest.mark.parametrize("heading", ["steering_angle [radians]", "steering_angle_rad"])
def test_the_monitor_converts_a_wheel_in_another_unit(heading, tmp_path):
    table, scores = pd.read_csv(DRIVE[2]), []
    table.assign(**{heading: np.radians(table.pop("steering_angle_deg"))}).to_csv(
        tmp_path / "car.csv", index=False
    )
    for path in (DRIVE[2], tmp_path / "car.csv"):
        model, out = HERE / "595b026" / "models" / "steering.json", tmp_path / "out.parquet"
        assert main(["monitor", str(model), str(path), "--parquet", str(out)]) == 0
        scores.append(pd.read_parquet(out)["score"])
    assert scores[0].nunique() > 1
    np.testing.assert_allclose(*scores, atol=1e-3)


def test_saving_a_model_again_does_not_hide_that_it_is_old(tmp_path):
    with pytest.warns(InputWarning, match="heart rate variability"):
        model = Model.load(HERE / "595b026" / "models" / "heart.json")
    model.save(tmp_path / "copy.json")
    with pytest.warns(InputWarning, match="Train it again"):
        Model.load(tmp_path / "copy.json")
    trained_today = {key: model.provenance[key] for key in ("dataset", "origin")}
    replace(model, provenance=trained_today).save(tmp_path / "new.json")
    with warnings.catch_warnings(action="error"):
        Model.load(tmp_path / "new.json")


@pytest.mark.parametrize(
    ("feature", "name", "kind", "unit", "has_changed"),
    [
        ("pupil/log_size", "pupil", "pupil", "m", False),
        ("pupil/log_size", "pupil", "pupil", "a.u. (diameter)", False),
        ("pupil/log_size", "pupil", "pupil", "a.u. (area)", True),
        ("lane-keeping/log_sdlp_10s", "lane", "lane", "cm", False),
        ("lane-keeping/log_sdlp_10s", "lane", "lane", "feet", True),
        ("driving/lane_variance", "lane", "lane", "cm", True),
        ("eog/amplitude", "lane", "lane", "feet", False),
    ],
)
def test_a_corrected_unit_concerns_only_the_models_that_have_it(
    feature, name, kind, unit, has_changed
):
    found = describe_corrections_since(
        0, [feature], [NeededChannel(name, kind, unit, 30)], settings()
    )
    assert bool(found) == has_changed


@pytest.mark.parametrize(
    ("feature", "rate_hz", "epoch_s"),
    [
        ("driving/steering_velocity", 60, 2),
        ("log-spectrum/Cz/01 Hz", 25, 4),
        ("eog/amplitude", 25, 30),
        ("blinks/rate_per_min", 25, 90),
    ],
)
def test_other_corrections_concern_only_high_rates_or_long_epochs(feature, rate_hz, epoch_s):
    wheel = NeededChannel("steering", "steering", "deg", 25)
    assert not describe_corrections_since(0, [feature], [wheel], settings(2))
    assert describe_corrections_since(
        0, [feature], [wheel._replace(rate_hz=rate_hz)], settings(epoch_s)
    )


def test_a_saved_hmm_gives_the_states_that_it_gave_then():
    then = pd.read_csv(STORED / "hmm-states.csv")
    now = HMM.load(STORED / "hmm.parquet").predict_proba(then[["a", "b"]])
    np.testing.assert_allclose(now[:, 0], then["first_state"], atol=1e-9)


@pytest.mark.parametrize("release", RELEASES)
def test_every_table_of_the_results_opens_whole(release):
    paths = list((HERE / release / "results").rglob("*.parquet"))
    assert {"leaderboard", "epochs", "quality"} <= {path.stem for path in paths}
    for path in paths:
        pd.testing.assert_frame_equal(read_table(path), pd.read_parquet(path))


@pytest.mark.parametrize("release", RELEASES)
def test_the_results_load_with_their_plot_and_report(release, tmp_path):
    results = load_results(HERE / release / "results")
    for name in ("leaderboard", "paired_tests", "predictions", "folds"):
        (path,) = (HERE / release).glob(f"results/compare/{name}*")
        then = pd.read_parquet(path)
        pd.testing.assert_frame_equal(getattr(results, name)[list(then)], then)
    assert set(results.leaderboard["verdict"]) == {"undecided"}
    assert results.advised is None and not results.leaderboard["beats_chance"].any()
    assert "balanced accuracy" in repr(results)
    assert len(results.plot().axes[0].get_yticklabels()) == results.folds["detector"].nunique()
    best = results.leaderboard.query("metric == 'balanced_accuracy' and not pooled")["value"].max()
    assert f"{best:.3f}" in results.report(tmp_path / "report.html").read_text(encoding="utf-8")
