"""The view of one file, cleaned with the default options, as a page of its own."""

from dataclasses import replace
from pathlib import Path

from vigilflow.config.settings import Cleaning
from vigilflow.core.files import atomic_output
from vigilflow.io.bad_spans import without_bad_spans
from vigilflow.io.recording import Entry, Recording
from vigilflow.report.page import render
from vigilflow.report.views import view_of
from vigilflow.signals.cleaner import clean

_SIZE_BYTES = 20_000_000


def write_view(recording: Recording, source: Path, path: Path) -> None:
    entry = Entry(subject="", session="", recording=source.name, sources=[{"path": str(source)}])
    usable = replace(recording, channels=list(map(without_bad_spans, recording.channels)))
    lanes, _ = view_of(clean(usable, entry, Cleaning()), _SIZE_BYTES)
    page = render("page.html", title=source.name, views=[("Cleaned signals", lanes)])
    with atomic_output(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
