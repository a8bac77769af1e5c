"""Lines of a table of samples that hold a message in place of values."""

import re
from pathlib import Path
from typing import NamedTuple

from vigilflow.readers.table_layout import Layout
from vigilflow.readers.text import is_comment, is_missing, parse_number, split_cells

_MARKS = ("MSG", "MESSAGE", "EVENT", "EVT")
_WORDS = re.compile(r"(# )?[^\W\d]")
_NOT_MESSAGES = ("inf", "infinity", "true", "false")


class Message(NamedTuple):
    line: int
    stamp: float | None
    text: str


def take_messages(path: Path, lines: list[str], layout: Layout, clocks: list[int]) -> list[Message]:
    """Empties the lines that have words in place of values. `clocks` are columns of stamps."""
    messages = []
    for number in range(layout.first_line, len(lines) + 1):
        line = lines[number - 1]
        if is_comment(line) or not re.search(r"[^\W\d_eE]", line):
            continue
        _, cells = next(split_cells(path, [line], layout.delimiter))
        words = [
            index
            for index, cell in enumerate(cells)
            if _WORDS.match(cell) and not is_missing(cell) and cell.lower() not in _NOT_MESSAGES
        ]
        if not words or (len(cells) == layout.width and not set(words) & set(layout.numeric)):
            continue
        numbers = [index for index, cell in enumerate(cells) if parse_number(cell) is not None]
        marks = [index for index in words if cells[index].upper() in _MARKS]
        # Words beside values are a broken sample, unless the line says that it is a message.
        if not marks and not set(numbers) <= set(clocks):
            continue
        at = clocks[0] if clocks[0] in numbers else numbers[0] if marks and numbers else None
        told = [i for i in range(words[0], len(cells)) if i not in (at, *marks[:1])]
        # Before the words of a marked line may come further bookkeeping, such as the trial.
        told = told[next((n for n, index in enumerate(told) if index in words), 0) :]
        text = " ".join(cells[index] for index in told if not is_missing(cells[index]))
        stamp = None if at is None else parse_number(cells[at])
        messages.append(Message(number, stamp, text.removeprefix("# Message: ") or cells[words[0]]))
        lines[number - 1] = ""
    return messages
