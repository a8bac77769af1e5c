"""Turning users' bytes into text."""

import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vigilflow.core.errors import InputError
from vigilflow.core.text import decode, decode_field, read_text

TEXTS = [
    "time,Fz,gaze\ns,µV,°\n0.00,-1.5,2.25\n0.04,3.5,-0.75\n",
    "subject;path\nMüller;Größe/é.edf\nJosé;data/“2”.edf\n",
    "-1.5\t-2.5\n-0.5\t-1.25\n",
    "datasets:\n  läb: {sheet: ré.csv}\n",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_comes_back_as_written_and_only_a_code_page_warns(tmp_path, text, encoding):
    # Only an even number of bytes can be mistaken for UTF-16.
    for content in (text, f"{text}\n", text * 200):
        (tmp_path / "t.csv").write_bytes(content.encode(encoding))
        with warnings.catch_warnings(record=True, action="always") as raised:
            assert read_text(tmp_path / "t.csv") == content
        assert len(raised) == (encoding == "cp1252" and not text.isascii())


@pytest.mark.parametrize("name", ["张三", "Иван", "Ελένη", "Nguyễn", "田中さん"])
def test_utf_8_in_any_script(tmp_path, name):
    text = f"subject,path\n{name},data/{name}.edf\n"
    (tmp_path / "t.csv").write_bytes(text.encode())
    assert read_text(tmp_path / "t.csv") == text


@pytest.mark.parametrize("field", ["µV", "°", "°C", "müde", "€", "…", "ÄÖÜ", "±1", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_short_field_comes_back_as_written(field, encoding):
    assert decode_field(field.encode(encoding)) == field


def test_a_byte_that_windows_1252_lacks_spoils_only_itself():
    assert decode_field(b"\xb5V\x81")[:2] == "µV"


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(["✓✓", "−1.5", "ÄÖÜ", "µV", "°", "m/s²", "0.25", "\n"]), min_size=1)
)
def test_valid_utf_8_is_never_taken_for_another_encoding(cells):
    text = ",".join(cells)
    assert decode(text.encode()).text == text


def test_a_file_with_a_hole_of_zeros_is_refused(tmp_path):
    (tmp_path / "t.csv").write_bytes(b"1.5,2.5\n" * 50 + bytes(64) + b"1.5,2.5\n" * 50)
    with pytest.raises(InputError, match="not a text file"):
        read_text(tmp_path / "t.csv")
