"""The simulator's cohort: ordinary raw files, which the workflow writes before it reads them."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory

from vigilflow.config import Options
from vigilflow.datasets.entry import Entry, Listing
from vigilflow.datasets.sheet_rows import combine_rows
from vigilflow.errors import InputError
from vigilflow.naming import slug
from vigilflow.simulation.sheet import sheet_rows

REQUIRED = ()
DEFAULTS = {
    "subjects": 6,
    "sessions": 2,
    "duration_s": 1800,
    "epoch_s": 4,
    "features": ["band-power", "eyelid-closure"],
    "reference": {"kind": "reaction-time"},
    "origin": "simulated",
}
WRITTEN_BY_THE_WORKFLOW = True

FOLDER = "resources/simulated"
_DURATION_RANGE_S = (60, 6 * 3600)


def list_recordings(name: str, options: Options, config: Options) -> Listing:
    shortest_s, longest_s = _DURATION_RANGE_S
    if not shortest_s <= (options["duration_s"] or 0) <= longest_s:
        raise InputError(f"datasets.{name}.duration_s must be from {shortest_s} to {longest_s}.")
    if options["origin"] != "simulated":
        raise InputError(f"datasets.{name}: simulated data stays marked as such. Remove origin.")
    subjects = options["subjects"]
    if isinstance(subjects, int):
        subjects = [f"sim{number:02d}" for number in range(1, subjects + 1)]
    rows = []
    for subject in subjects:
        if slug(subject) != subject:
            raise InputError(
                f"datasets.{name}: the simulated subject '{subject}' is also a file name. "
                "Use small letters and digits."
            )
        folder = Path(FOLDER, slug(name), subject)
        for session in range(1, options["sessions"] + 1):
            for row in sheet_rows(subject, session):
                files = {key: str(folder / row[key]) for key in ("path", "responses") if key in row}
                rows.append((files["path"], row | files))
    return combine_rows(rows)


def written_for_now(entries: list[Entry], options: Options, config: Options) -> Iterator[Entry]:
    """One subject's recordings outside the workflow. Their files last until all are given."""
    from vigilflow.simulation.files import simulate_subject

    with TemporaryDirectory() as temporary:
        folder, subject = Path(temporary), entries[0]["subject"]
        simulate_subject(
            folder, subject, options["sessions"], options["duration_s"], config["seed"], config
        )
        for entry in deepcopy(entries):
            entry["responses"] = str(folder / Path(entry["responses"]).name)
            for source in entry["sources"]:
                source["path"] = str(folder / Path(source["path"]).name)
            yield entry
