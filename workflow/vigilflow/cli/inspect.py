"""Show what is read from a recording: its channels and events, and what had to be inferred."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from vigilflow.cli._outputs import require_writable
from vigilflow.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of `vigilflow inspect` to its parser."""
    parser.add_argument("file", type=Path, help="a recording, such as night.edf or tracker.tsv")
    parser.add_argument("--json", action="store_true", help="print JSON, and the notes on stderr")
    parser.add_argument("--rate-hz", type=float, help="for a table without a time column")
    parser.add_argument(
        "--time-unit", choices=("s", "ms", "us", "ns"), help="for a time column without a unit"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="OUT", help="also write a zoomable view, as one .html file"
    )


def execute(options: Namespace) -> int:
    """Print a summary of the recording, write its view if asked, and return the exit status."""
    if options.plot:
        if options.plot.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--plot: the view is a web page. Name it {options.plot.stem}.html.")
        require_writable(options.plot, "--plot", [options.file])
    from vigilflow.io import read
    from vigilflow.io.summary import describe_inferences, format_summary, summarise

    recording = read(options.file, rate_hz=options.rate_hz, time_unit=options.time_unit)
    summary = summarise(recording, str(options.file))
    if options.json:
        for note in describe_inferences(recording):
            print(f"inferred: {note}", file=sys.stderr)
    print(json.dumps(summary, indent=2) if options.json else format_summary(recording, summary))
    if options.plot:
        from vigilflow.report.views import write_view

        write_view(recording, options.file, options.plot)
        print(f"Wrote {options.plot}.", file=sys.stderr)
    return 0
