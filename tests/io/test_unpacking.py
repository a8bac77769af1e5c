"""Packed text near the limit of its size."""

import gzip
import struct
import tempfile
import zlib

import numpy as np
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError
from vigilflow.io.input_files import unpacked


def packed_rows(megabytes, is_one_member):
    """Return a gzip file of a table, made quickly by repeating one packed megabyte."""
    values = np.random.default_rng(0).integers(1000, 9999, 2**10)
    rows = "".join(f"{value},1.5".ljust(15) + "\n" for value in values).encode()
    piece = rows * 64
    if not is_one_member:
        return gzip.compress(piece) * megabytes
    packer = zlib.compressobj(wbits=-15)
    block = packer.compress(piece) + packer.flush(zlib.Z_FULL_FLUSH)
    # The checksum is left at zero, as no reader is to get that far.
    end = packer.flush() + struct.pack("<II", 0, megabytes * 2**20 % 2**32)
    return gzip.compress(b"")[:10] + block * megabytes + end


@pytest.mark.parametrize(
    ("megabytes", "is_one_member"), [(2100, True), (4200, True), (2500, False)]
)
def test_packed_text_past_the_limit_is_refused_after_its_first_part(
    tmp_path, monkeypatch, megabytes, is_one_member
):
    (tmp_path / "r.csv.gz").write_bytes(packed_rows(megabytes, is_one_member))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match=r"r\.csv\.gz unpacks to about .* over the limit") as error:
        read(tmp_path / "r.csv.gz")
    # The error's traceback keeps the unfinished copy alive.
    (copy,) = tmp_path.glob("vigilflow-*/*")
    assert error.tb and copy.stat().st_size < 100 * 2**20


def test_packed_text_within_the_limit_is_unpacked_whole(tmp_path):
    (tmp_path / "r.csv.gz").write_bytes(packed_rows(70, is_one_member=False))
    assert unpacked(tmp_path / "r.csv.gz").stat().st_size == 70 * 2**20
