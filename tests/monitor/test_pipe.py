"""Reading a real pipe, with only the calls that Windows has too."""

import os
from itertools import islice

import pytest

from vigilflow.core.errors import InputError
from vigilflow.monitor.lines import read_byte_blocks


def test_a_silent_pipe_gives_empty_blocks_and_a_closed_one_ends():
    reading, writing = os.pipe()
    blocks = read_byte_blocks(reading)
    assert next(blocks) == b""
    os.write(writing, b"1,2\n")
    assert next(filter(None, islice(blocks, 50))) == b"1,2\n"
    os.write(writing, b"3,4\n")
    os.close(writing)
    assert b"".join(blocks) == b"3,4\n"
    os.close(reading)


def test_input_that_cannot_be_read_is_named(tmp_path):
    path = tmp_path / "rows.csv"
    with path.open("wb") as file, pytest.raises(InputError, match="standard input cannot be read"):
        list(read_byte_blocks(file.fileno()))
