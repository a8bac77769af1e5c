import errno
import json
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.hmm.reference import draw, every_emission, make_model, quiet
from vigilflow.hmm import HMM, storage


@pytest.fixture
def path(tmp_path):
    """Return the path of a saved model."""
    make_model({}).save(tmp_path / "model.parquet")
    return tmp_path / "model.parquet"


@quiet
@every_emission
@pytest.mark.parametrize("medium", ["parquet", "json"])
def test_round_trip_keeps_every_bit(emission, medium, path):
    X = pd.DataFrame(draw(make_model(emission), 100)).add_prefix("feature ")
    model = HMM(np.int64(3), **emission, init=make_model(emission), random_state=np.int64(1)).fit(X)
    if medium == "parquet":
        model.save(str(path))
        loaded = HMM.load(path)
    else:
        loaded = HMM.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)))
    assert vars(loaded).keys() == vars(model).keys()
    for name in vars(model).keys() - {"init"}:
        assert_array_equal(getattr(loaded, name), getattr(model, name), name)
    assert loaded.fit(X).score(X) == model.score(X)


def test_version_1_stays_readable():
    record = {
        "format": "vigilflow-hmm",
        "format_version": 1,
        "options": {"n_states": 1},
        "facts": {},
        "arrays": {
            "startprob_": [1],
            "transmat_": [[1]],
            "means_": [[[0]]],
            "covariances_": [[[[1]]]],
        },
    }
    assert HMM.from_dict(record).score([0]) == pytest.approx(-0.5 * np.log(2 * np.pi))


def test_file_reads_as_a_plain_table(path):
    table = pd.read_parquet(path).set_index("name")
    means = table.loc["means_"]
    assert_array_equal(np.reshape(means["values"], means["shape"]), make_model({}).means_)


def test_newer_file_asks_for_an_upgrade(path):
    storage.write_record(make_model({}).to_dict() | {"format_version": storage.VERSION + 1}, path)
    with pytest.raises(ValueError, match=r"model\.parquet.*newer.*Upgrade"):
        HMM.load(path)


def test_foreign_files_are_named(path):
    pd.DataFrame({"name": [1]}).to_parquet(path)
    with pytest.raises(ValueError, match="not a vigilflow HMM"):
        HMM.load(path)
    for content in b"", b"a,b\n1,2\n", path.read_bytes()[:-20]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a Parquet file"):
            HMM.load(path)


def test_a_flipped_bit_never_gives_another_model(path):
    content, expected, errors = path.read_bytes(), make_model({}).to_dict(), 0
    for position in range(0, len(content), 7):
        damaged = bytearray(content)
        damaged[position] ^= 4
        path.write_bytes(damaged)
        try:
            assert HMM.load(path).to_dict() == expected
        except ValueError as error:
            errors += str(error).startswith("Cannot load")
    assert errors > 50


@pytest.mark.parametrize(
    "change",
    [{"arrays": {}}, {"arrays": None}, {"options": {"colour": 1}}, {"format_version": "1"}],
)
def test_damaged_dict(change):
    with pytest.raises(ValueError, match="damaged"):
        HMM.from_dict(make_model({}).to_dict() | change)


def test_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(*_):
        """Fail as a full disk does."""
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        make_model({}, seed=1).save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_missing_folder_is_reported_by_the_files_name(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.model"):
        make_model({}).save(tmp_path / "absent" / "model")
