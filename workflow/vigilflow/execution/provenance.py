"""What is saved with the results, so that they can be made again."""

import platform
from functools import cache
from importlib.metadata import distributions

from vigilflow.config import Options
from vigilflow.execution.used_code import files_digest
from vigilflow.locations import PACKAGE
from vigilflow.naming import file_stamp
from vigilflow.plan import Plan


@cache
def versions() -> Options:
    # Reversed, so that of two installed copies the one that is imported counts.
    installed = [dist.metadata for dist in reversed(list(distributions()))]
    packages = {about["Name"]: about["Version"] for about in installed if "Name" in about}
    return {
        "vigilflow": packages.get("vigilflow"),
        # Tells an edited checkout from the release.
        "source_digest": files_digest(PACKAGE.rglob("*.py")),
        "python": platform.python_version(),
        "packages": dict(sorted(packages.items(), key=lambda item: item[0].lower())),
    }


def uncleaned_files(plan: Plan) -> dict[str, list[int | str]]:
    """Sheets and tables of ready features, each with a stamp that shows a change."""
    paths = [d.options["path"] for d in plan.datasets.values() if "path" in d.options]
    for key, dataset in plan.datasets.items():
        if not dataset.has_signals:
            paths += [path for subject in plan.subjects(key) for path in plan.files(key, subject)]
    return {path: file_stamp(path) for path in paths}
