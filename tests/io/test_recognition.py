"""A file is read by what it holds, whatever it is called and however it is packed."""

import gc
import gzip
import shutil
import tempfile

import numpy as np
import pandas as pd
import pytest

from tests.io import writers
from tests.io.writers import NAMES, VALUES_UV, little_memory
from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets.folder_scan import scan_folder
from vigilflow.io.tables.events import read_events

TABLE = pd.DataFrame({"time_s": np.arange(1000) / 100, **dict(zip(NAMES, VALUES_UV, strict=True))})


def csv(folder):
    TABLE.to_csv(folder / "r.csv", index=False)
    return folder / "r.csv"


def parquet(folder):
    TABLE.to_parquet(folder / "r.parquet")
    return folder / "r.parquet"


def workbook(folder):
    TABLE[:100].to_excel(folder / "r.xlsx", index=False)
    return folder / "r.xlsx"


WHOLE = [writers.edf, writers.bdf, writers.fif, writers.xdf, writers.matlab, writers.matlab_73]
WHOLE += [writers.eeglab, writers.asc, writers.neuroscan, writers.gdf, csv, parquet, workbook]


def content(path):
    recording = read(path)
    gc.collect(0)
    channels = [(c.name, c.kind, c.unit, c.rate_hz, c.values.tolist()) for c in recording.channels]
    return channels, recording.events


@pytest.mark.parametrize("writer", WHOLE)
def test_the_name_and_the_packing_make_no_difference(tmp_path, writer):
    path = writer(tmp_path)
    expected, stored = content(path), path.read_bytes()
    for name in ("a.dat", "a.txt", "a", "a.EDF", "a.xlsx", "a.log", f"{path.name}.gz", "a.gz"):
        (tmp_path / name).write_bytes(gzip.compress(stored, 1) if ".gz" in name else stored)
        assert content(tmp_path / name) == expected, name


@pytest.mark.parametrize("writer", [writers.edf, writers.bdf])
@pytest.mark.parametrize("version", [b"05.03.24", b"1       ", bytes(8), b"        "])
def test_an_odd_version_field_makes_no_difference(tmp_path, writer, version):
    path = writer(tmp_path)
    expected = content(path)
    assert content(writers.overwrite(path, 0, version)) == expected


def test_messages_name_the_packed_file_and_its_copy_is_removed(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    packed = tmp_path / "r.edf.gz"
    packed.write_bytes(gzip.compress(writers.edf(tmp_path).read_bytes())[:-900])
    with pytest.warns(InputWarning) as caught:
        recording = read(packed)
    assert all(f"{packed} was cut short" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(recording.channels[0].load(0, 500), VALUES_UV[0, :500], atol=0.01)
    assert list(scratch.iterdir())
    del recording, caught
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path):
    (tmp_path / "r.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**18) * 100)
    with little_memory(), pytest.raises(InputError, match=r"r\.csv\.gz holds over the limit"):
        read(tmp_path / "r.csv.gz")


def test_a_table_of_events_may_be_packed(tmp_path):
    (tmp_path / "e.csv.gz").write_bytes(gzip.compress(b"onset,name\n2,nap\n"))
    assert read_events(tmp_path / "e.csv.gz") == [(2, 0, "nap")]


def test_a_dat_is_part_of_brainvision_only_if_the_header_says_so(tmp_path):
    header, table = writers.brainvision(tmp_path), csv(tmp_path).rename(tmp_path / "r.dat")
    assert read(table).duration_s == 10
    writers.replace_bytes(header, b"r.eeg", b"r.dat")
    with pytest.raises(InputError, match=r"Name its \.vhdr"):
        read(table)


def test_a_folder_is_surveyed_by_content(tmp_path):
    writers.edf(tmp_path).rename(tmp_path / "night")
    writers.asc(tmp_path).rename(tmp_path / "eyes.txt")
    table = csv(tmp_path).rename(tmp_path / "car.dat")
    (tmp_path / "packed.csv.gz").write_bytes(gzip.compress(table.read_bytes()))
    shutil.copy(table, tmp_path / "debug.log")
    (tmp_path / "firmware.bin").write_bytes(bytes(range(256)))
    (tmp_path / "backup.tar.gz").write_bytes(gzip.compress(bytes(range(256))))
    found = scan_folder(tmp_path, [])
    assert [row["path"] for row in found.rows] == ["car.dat", "eyes.txt", "night", "packed.csv.gz"]
