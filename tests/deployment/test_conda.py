"""The two conda environments, built from conda-forge and the package index."""

import os
import shutil
import sys

import pytest
import yaml

from tests.deployment.installing import call, copy_of_checkout
from tests.pipeline.naps import assert_equal_tables, write_naps

pytestmark = pytest.mark.conda

CREATE = ("micromamba", "create", "--yes", "--override-channels", "--channel=conda-forge")
EPOCHS = "features/lab/a/epochs.parquet"
# The detector's file is loaded by every process that needs it, and so by the jobs that fit it.
WITNESS = """
import sys
from pathlib import Path

from sklearn.linear_model import LogisticRegression

import vigilflow

with Path(__file__).with_name("loaded-by.txt").open("a") as file:
    print(sys.prefix, Path(vigilflow.__file__).parents[4], file=file)
mine = LogisticRegression()
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Build envs/environment.yaml, and delete the checkout that it came from."""
    assert shutil.which("micromamba"), "This needs micromamba."
    folder = tmp_path_factory.mktemp("conda")
    source = copy_of_checkout(folder)
    call(*CREATE, "--prefix", folder / "env", "--file", "envs/environment.yaml", cwd=source)
    shutil.rmtree(source)
    return folder / "env"


def run(python, folder, config, out, *passed_on, **variables):
    """Give `vigilflow run` with this Python, and return the folder of results."""
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    arguments = ("run", "config.yaml", "--out", out, "--cores", "1", "--", *passed_on)
    call(python, "-m", "vigilflow", *arguments, cwd=folder, **variables)
    return folder / out


def test_the_environment_has_vigilflow_and_runs_its_jobs(environment, tmp_path):
    config = write_naps(tmp_path / "lab")
    in_conda = run(environment / "bin" / "python", tmp_path, config, "conda", EPOCHS)
    assert_equal_tables(in_conda, run(sys.executable, tmp_path, config, "pinned", EPOCHS), [EPOCHS])


def test_snakemake_deploys_an_environment_whose_jobs_run_this_vigilflow(environment, tmp_path):
    # Snakemake calls conda itself, and micromamba cannot stand in for it.
    call(*CREATE, "--prefix", tmp_path / "base", "conda", cwd=tmp_path)
    path = f"{tmp_path / 'base' / 'condabin'}{os.pathsep}{os.environ['PATH']}"
    (tmp_path / "witness.py").write_text(WITNESS)
    config = write_naps(tmp_path / "lab", subjects=("a",))
    config["compare"]["detectors"] = ["hybrid-hmm", "witness.py:mine"]
    python = environment / "bin" / "python"
    deploying = ("--software-deployment-method", "conda")
    out = run(python, tmp_path, config, "out", *deploying, PATH=path, CONDA_CHANNELS="conda-forge")
    (deployed,) = out.glob(".snakemake/conda/*/")
    assert f"{deployed} {environment}" in (tmp_path / "loaded-by.txt").read_text().splitlines()
    assert "hybrid-hmm" in (out / "report.html").read_text(encoding="utf-8")
