"""Keeps results that Snakemake has no record of from being taken for those of this run.

It notices another config only through its records, which stay in the working folder. Plain
Snakemake and `vigilflow run` have different working folders, and users delete the records too.
"""

import sys
import tempfile
import time
import uuid
from pathlib import Path

from vigilflow.core.files import replacing
from vigilflow.pipeline import STATE

# All that the rules write under the folder of results.
RESULT_FOLDERS = ("clean", "features", "fits", "compare", "studies", "logs")
RESULT_FILES = (
    *(
        "report.html",
        "methods.txt",
        "references.bib",
        "quality.parquet",
        "quality_by_class.parquet",
    ),
    *("checksums.parquet", "config.resolved.json", "versions.json"),
)
# Both hold the same random text while the records are those of the results.
_MARK, _OWN_MARK = ".vigilflow-records", STATE / "mark"


def is_unrecorded(results: Path) -> bool:
    mark = _read(results / _MARK)
    if mark is None:
        return (results / "config.resolved.json").exists()
    return mark != _read(_OWN_MARK)


def claim(results: Path) -> None:
    """What is there without a record is moved aside, so that nothing is lost."""
    if is_unrecorded(results):
        found = [results / name for name in (*RESULT_FOLDERS, *RESULT_FILES)]
        if found := [path for path in found if path.exists()]:
            prefix = time.strftime("earlier-%Y-%m-%d-")
            aside = Path(tempfile.mkdtemp(prefix=prefix, dir=results))
            aside.chmod(results.stat().st_mode)
            for path in found:
                path.rename(aside / path.name)
            tell_of_unrecorded(results, f"They are now in {aside.name} there")
    mark = _read(_OWN_MARK) or uuid.uuid4().hex
    for path in (_OWN_MARK, results / _MARK):
        if _read(path) != mark:
            with replacing(path) as partial:
                partial.write_text(mark, encoding="ascii")


def tell_of_unrecorded(results: Path, what_happens: str) -> None:
    print(
        f"{results.absolute()} held results of a run that has no record here. {what_happens}, "
        "and every job runs anew.",
        file=sys.stderr,
    )


def _read(path: Path) -> str | None:
    try:
        return path.read_text("ascii", "replace")
    except FileNotFoundError:
        return None
