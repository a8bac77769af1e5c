"""Data sets that differ only in their features or epochs share their cleaning."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.naps import write_naps
from tests.support import run_workflow, table, write_edf
from vigilflow.pipeline import records

pytestmark = pytest.mark.slow


def run_features(folder, datasets, *passed_on, **options):
    """Compute the features, and return which jobs did their own work, as (rule, data set)."""
    logs = folder / "out" / "logs"
    before = {path: path.stat().st_mtime_ns for path in logs.rglob("*.log")}
    compare = {"detectors": ["logistic"], "protocols": ["chronological"]}
    config = {"datasets": datasets, "compare": compare}
    run_workflow(folder, config, "quality_by_class.parquet", *passed_on, **options)
    ran = [path for path in logs.glob("*/*/*.log") if path.stat().st_mtime_ns != before.get(path)]
    return sorted(path.parts[-3:-1] for path in ran if "copied: " not in path.read_text())


def test_a_variant_copies_the_cleaning_only_while_that_is_the_same(tmp_path, monkeypatch):
    lab = write_naps(tmp_path / "lab", ["a"])["datasets"]["lab"]
    # The unknown unit gives the cleaning something to warn of.
    noise = np.random.default_rng(0).normal(0, 10, 24000)
    signals = {"O1": (noise, 100), "O2": (noise * (np.arange(24000) > 500), 100)}
    write_edf(tmp_path / "lab" / "a.edf", signals, [(20, 100, "nap")], unit="counts")
    assert run_features(tmp_path, {"lab": lab}) == [("clean", "lab"), ("features", "lab")]

    # Added in front, they leave the first data set alone.
    datasets = {"epochs": lab | {"epoch_s": 4}, "front": lab | {"duration_s": 200}, "lab": lab}
    worked = run_features(tmp_path, datasets)
    assert worked == [("clean", "front"), ("features", "epochs"), ("features", "front")]
    for name in ("signals", "quality", "stretches", "notes", "checksums"):
        ours, copied = (table(tmp_path, f"clean/{d}/a/{name}.parquet") for d in ("lab", "epochs"))
        assert len(ours)
        pd.testing.assert_frame_equal(copied, ours)
    assert len(table(tmp_path, "features/epochs/a/epochs.parquet")) == 60
    monkeypatch.chdir(tmp_path / "out")
    ours, copied = (records.read_record(f"clean/{d}/a/signals.parquet") for d in ("lab", "epochs"))
    assert ours.modules.items() <= copied.modules.items()

    # Another recording is cleaned anew, but once, although both jobs start together.
    write_edf(tmp_path / "lab" / "a.edf", {"O1": (2 * noise, 100)}, [(20, 100, "nap")])
    del datasets["front"]
    assert [rule for rule, _ in run_features(tmp_path, datasets, cores=2)].count("clean") == 1
    for name in datasets:
        assert set(table(tmp_path, f"clean/{name}/a/quality.parquet")["channel"]) == {"O1"}


def test_simulated_variants_share_their_files_and_their_cleaning(tmp_path):
    simulated = {"kind": "simulated", "subjects": 1, "sessions": 1, "duration_s": 60}
    datasets = {"a": simulated, "b": simulated | {"epoch_s": 2}}
    worked = run_features(tmp_path, datasets)
    assert [rule for rule, _ in worked] == ["clean", "features", "features", "simulate"]
    paths = table(tmp_path, "clean/b/sim01/checksums.parquet")["path"]
    assert paths.str.startswith("resources/simulated/b/").all()
    folder = tmp_path / "out" / "resources" / "simulated"
    for name in datasets:
        (folder / name / "sim01" / "my-notes.txt").touch()
    assert not run_features(tmp_path, datasets | {"c": simulated}, "--until", "simulate")
    assert {path.suffix for path in folder.glob("c/sim01/[!.]*")} == {
        ".csv",
        ".edf",
        ".parquet",
        ".tsv",
    }


@pytest.mark.parametrize("env", [{}, {"VIGILFLOW_NO_PATCHES": "1"}], ids=["patched", "plain"])
def test_a_forced_run_cleans_anew_but_once(tmp_path, env):
    lab = write_naps(tmp_path / "lab", ["a"])["datasets"]["lab"]
    datasets, cleaned = {"lab": lab, "epochs": lab | {"epoch_s": 4}}, ("--until", "clean")
    for forced in ((), ("--forceall",)):
        worked = run_features(tmp_path, datasets, *cleaned, *forced, env=env)
        assert [rule for rule, _ in worked] == ["clean"]
