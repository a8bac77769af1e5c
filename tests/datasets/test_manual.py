"""The manual's commands and code, run as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.datasets.opening import epochs_of, opened
from tests.support import python, write_edf
from vigilflow import datasets
from vigilflow.errors import InputError
from vigilflow.locations import ROOT


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_tutorial_leads_from_edf_files_to_a_report(tmp_path):
    run = subprocess.run(
        ["bash", "-e", "-c", "".join(blocks("tutorial.md", "sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    assert blocks("tutorial.md", "text")[0] in run.stdout
    predictions = pd.read_parquet(tmp_path / "lab-results" / "compare" / "predictions")
    own = predictions.query("detector == 'hybrid-hmm'")
    assert set(own["subject"]) == {"s01", "s02", "s03"}
    assert (own["predicted"] == own["label"]).groupby(own["label"]).mean().min() > 0.75
    assert "lab (simulated)" in (tmp_path / "lab-results" / "report.html").read_text(
        encoding="utf-8"
    )
    assert '"warning": "drowsy"' in run.stdout
    followed = python("-c", blocks("monitor.md", "python")[0], cwd=tmp_path)
    assert len(followed.stdout.splitlines()) == 150, followed.stderr


def test_a_kind_of_data_set_is_one_file_and_one_line(tmp_path, monkeypatch):
    (tmp_path / "naps.py").write_text(blocks("datasets.md", "python")[-1])
    monkeypatch.setattr(datasets, "__path__", [*datasets.__path__, str(tmp_path)])
    monkeypatch.setitem(datasets.KINDS._targets, "naps", "naps")
    options = {"kind": "naps", "root": str(tmp_path)}
    with pytest.raises(InputError, match="has no recordings"):
        opened(options)
    for name in ("anna_rested", "anna_tired"):
        write_edf(tmp_path / f"{name}.edf", {"Cz": (np.arange(800.0) % 50, 100)})
    assert epochs_of(options)[["subject", "time_s", "label"]].to_numpy().tolist() == [
        ["anna", time_s, label] for label in (0, 1) for time_s in (4, 8)
    ]
