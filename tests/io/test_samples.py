"""Reading one field from each record of a file."""

import numpy as np
import pytest

from vigilflow import InputError
from vigilflow.io import samples
from vigilflow.io.samples import RecordFile


@pytest.mark.parametrize("mapped_bytes", [20, 10_000], ids=["in pieces", "at once"])
def test_each_reading_gives_the_files_present_bytes(tmp_path, monkeypatch, mapped_bytes):
    monkeypatch.setattr(samples, "_MAPPED_BYTES", mapped_bytes)
    path, rng = tmp_path / "records", np.random.default_rng(0)
    for records in rng.integers(256, size=(2, 50, 7), dtype=np.uint8):
        path.write_bytes(b"top" + records.tobytes())
        file = RecordFile(path, 3, 7, 50)
        for at, start, stop in [(0, 4, 50), (5, 4, 50), (5, 9, 9), (2, 0, 31), (0, 4, 50)]:
            expected = records[start:stop, at : at + 2]
            np.testing.assert_array_equal(file.field(at, 2, start, stop), expected)
    path.write_bytes(bytes(100))
    with pytest.raises(InputError, match="records shrank while it was read"):
        file.field(0, 2, 0, 50)
