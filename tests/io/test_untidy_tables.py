"""Tables whose header does not fit, or that have been through a spreadsheet."""

import numpy as np
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::vigilflow.core.errors.InputWarning")

VALUES = np.round(np.random.default_rng(0).normal(1000, 300, 1500), 2)


def table(tmp_path, head, row):
    lines = [head, *(row(n, value) for n, value in enumerate(VALUES)), ""]
    (tmp_path / "r.csv").write_text("\n".join(lines), encoding="utf-8")
    return tmp_path / "r.csv"


def assert_read(path, expected=VALUES):
    (channel,) = (candidate for candidate in read(path).channels if candidate.kind == "eeg")
    assert (channel.name, channel.rate_hz) == ("Cz", pytest.approx(100))
    np.testing.assert_array_equal(channel.values, expected)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "\u202f,", "'.", "’."])
def test_thousands_separators(tmp_path, marks):
    local = str.maketrans(",.", marks)
    row = lambda n, value: f"{10 * n:,};{value:,.2f}".translate(local)  # noqa: E731
    assert_read(table(tmp_path, "time_ms;Cz", row))


def test_quoted_thousands_between_commas(tmp_path):
    assert_read(table(tmp_path, "time_ms,Cz", lambda n, value: f'"{10 * n:,}","{value:,.2f}"'))


def test_a_comma_that_may_be_either_is_not_guessed(tmp_path):
    path = table(tmp_path, "time_s;Cz", lambda n, value: f"{n / 100};{value:.0f},{n % 7}")
    with pytest.raises(InputError, match="one decimal mark"):
        read(path)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#WERT!", "#NAME?", "#####", "inf"])
def test_a_few_broken_cells_are_missing_and_many_are_refused(tmp_path, cell):
    def path(every):
        return table(tmp_path, "time_ms,Cz", lambda n, v: f"{10 * n},{v if n % every else cell}")

    with pytest.warns(InputWarning, match="line 2.*3 such cells"):
        assert_read(path(500), np.where(np.arange(1500) % 500, VALUES, np.nan))
    with pytest.raises(InputError, match="column 'Cz'"):
        read(path(3))


@pytest.mark.parametrize("cell", ["", "#REF!"])
def test_a_few_rows_without_a_stamp_keep_their_place(tmp_path, cell):
    path = table(tmp_path, "time_ms,Cz", lambda n, v: f"{cell if n in (7, 8, 900) else 10 * n},{v}")
    with pytest.warns(InputWarning, match="line 9"):
        assert_read(path)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time_ms,Cz,marks[a,b]", "{t},{v},0"),
        ("time_ms,Cz", "{t},{v},,"),
        ("time_ms,Cz,,", "{t},{v}"),
        ("time_ms,Cz", "{t}\t{v}"),
        ('"time_ms","Cz"', '"{n}",{t},{v}'),
        ("# time_ms Cz", "{t} {v}"),
    ],
)
def test_a_header_that_does_not_fit_is_mended(tmp_path, head, row):
    assert_read(table(tmp_path, head, lambda n, v: row.format(n=n + 1, t=10 * n, v=v)))


@pytest.mark.parametrize("head", ["time_ms,Cz,Pz", "time_ms,Cz,Pz,Oz,Fz"])
def test_a_header_that_cannot_be_mended_is_named(tmp_path, head):
    path = table(tmp_path, head, lambda n, v: f"{10 * n},{v},{-v},{v}")
    with pytest.raises(InputError, match="line 1"):
        read(path, rate_hz=100)
