import json

import pandas as pd
import pyarrow.parquet as pq
import pytest

from vigilflow.core.errors import InputError
from vigilflow.core.files import atomic_output
from vigilflow.io import store

FRAME = pd.DataFrame({"subject": ["01", "NA"], "value": [0.5, None]})


def test_a_table_comes_back_whole_with_its_version_config_and_seed(tmp_path):
    store.write_table(FRAME, tmp_path / "t.parquet", {"seed": 7, "engine": "native"})
    pd.testing.assert_frame_equal(store.read_table(tmp_path / "t.parquet"), FRAME)
    stamp = json.loads(pq.read_schema(tmp_path / "t.parquet").metadata[b"vigilflow"])
    assert stamp == {"format_version": 1, "seed": 7, "config": {"seed": 7, "engine": "native"}}


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "t.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic_output(path) as partial:
        partial.write_text("ha")
        raise OSError("disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.txt", "old")]


def test_newer_foreign_and_cut_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "t.parquet"
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
        store.write_table(FRAME, path, {"seed": 0})
    with pytest.raises(InputError, match="Upgrade vigilflow"):
        store.read_table(path)
    FRAME.to_parquet(path)
    with pytest.raises(InputError, match="not written by vigilflow"):
        store.read_table(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        store.read_table(path)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_table_read_column_by_column_is_the_same(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(store, "_VALUES_AT_ONCE", 0)
    store.write_table(FRAME[:rows], tmp_path / "t.parquet", {"seed": 0})
    pd.testing.assert_frame_equal(store.read_large_table(tmp_path / "t.parquet"), FRAME[:rows])
