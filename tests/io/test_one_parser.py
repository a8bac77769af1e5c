"""The same untidy tables, read as signals, as events, as a sheet and from standard input."""

import numpy as np
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError, Problems
from vigilflow.datasets.sheet import read_sheet
from vigilflow.io.recording import Hints
from vigilflow.io.tables.events import read_events
from vigilflow.monitor.channels import NeededChannel
from vigilflow.monitor.rows import RowReader

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no times|Windows-1252)")

VALUES = [1234.5, 0.25, 12.0, 2500.75, 996.0, 31.5]
# Events read `onset_s`, and the other three ways `offset_s`. Both hold the same cells.
HEADINGS = ["subject", "path", "name", "Cz", "onset_s", "offset_s"]


def as_signal(path):
    return {channel.name: channel.values for channel in read(path, rate_hz=10).channels}["offset"]


def as_events(path):
    return [event.onset_s for event in read_events(path)]


def as_sheet(path):
    problems = Problems()
    rows = read_sheet(path, str(path.parent), problems)
    problems.stop_if_any()
    return [values["offset_s"] for _, values in rows]


def as_stream(path):
    content = path.read_bytes()
    reader = RowReader([[NeededChannel("offset", "other", "", 10.0)]], {}, 2, Hints(10))
    blocks = (content[start : start + 7] for start in range(0, len(content), 7))
    return np.concatenate([samples.ravel() for samples in reader.read(blocks)])


WAYS = [as_signal, as_events, as_sheet, as_stream]


def table(delimiter=",", cells=VALUES, header=None):
    rows = [["anna", "a.edf", "nap", "7", str(cell), str(cell)] for cell in cells]
    return "\n".join([header or delimiter.join(HEADINGS), *map(delimiter.join, rows), ""])


def written_with(thousands, decimal, quote=""):
    marks = str.maketrans({",": thousands, ".": decimal})
    return [f"{quote}{value:,.2f}{quote}".translate(marks) for value in VALUES]


UNTIDY = {
    "plain": table(),
    "tabs": table("\t"),
    "bars": table("|"),
    "spaces": table(" "),
    "stray spaces": table(" , "),
    "decimal commas": table(";", written_with("", ",")),
    "quoted decimal commas": table(",", written_with("", ",", '"')),
    "1.234,5": table(";", written_with(".", ",")),
    "1,234.5": table(",", written_with(",", ".", '"')),
    "1 234,5": table("\t", written_with("\u202f", ",")),
    "1'234.5": table(";", written_with("'", ".")),
    "exponents": table(cells=[f"{value:.6E}" for value in VALUES]),
    "title": f"Müller's study, 2020\n\n{table(';')}",
    "comments": "# by hand\n" + table().replace("0.25\n", "0.25\n# a pause, 5 min\n"),
    "empty lines": table().replace("\n", "\n\n"),
    "closing delimiter": table().replace("\n", ",\n"),
    "no last line end": table().rstrip(),
    "header as a comment": f"# {table()}",
    "header in single quotes": table(header=",".join(f"'{name}'" for name in HEADINGS)),
    "header with another delimiter": table("\t", header=",".join(HEADINGS)),
    "row of units": table(header="subject,path,name,Cz,onset,offset\n,,,uV,s,s"),
    "note over two lines": table().replace("nap", '"a nap,\nshort"', 1),
    "UTF-16": table().replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": table().replace("nap", "müde").encode("cp1252"),
}
REFUSED = {
    "two decimal marks": (table(";", ["1.5", "2.5", "3,5", "4.5"]), "one decimal mark"),
    "either mark": (table("\t", ["1.5", "2.5", "1,234", "4.5"]), "line 4: '1,234' is ambiguous"),
    "a slip": (table(";", ["1.5", "2.5", "3.5.1", "4.5"]), r"line 4: '3\.5\.1' in column"),
    "a long row": (table(",", ["1.5", "2.5", "3,5", "4.5"]), "line 4 has 8 cells"),
    "an open quote": (table().replace("nap,7,0.25", '"nap,7,0.25'), "line 3: a quote is left open"),
}


def saved(folder, content):
    (folder / "a.edf").write_bytes(b"0")
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table.csv"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_table_gives_the_same_numbers_in_every_way(tmp_path, form, way):
    assert list(way(saved(tmp_path, UNTIDY[form]))) == VALUES


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fault", REFUSED)
def test_a_faulty_table_is_refused_alike_in_every_way(tmp_path, fault, way):
    content, message = REFUSED[fault]
    with pytest.raises(InputError, match=message):
        way(saved(tmp_path, content))


def test_a_row_of_units_may_repeat_the_unit_in_a_heading(tmp_path):
    path = saved(tmp_path, "subject,path,rate_hz\n,,Hz\nanna,a.edf,256\n")
    ((_, values),) = read_sheet(path, str(tmp_path), Problems())
    assert values["rate_hz"] == 256
