"""Gives the Snakefile its plan: made anew for a run, and read back by the run's cluster jobs."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vigilflow.atomic import remove_partial_files
from vigilflow.config import Options
from vigilflow.config.loading import as_meant
from vigilflow.datasets.simulated import FOLDER as SIMULATED
from vigilflow.errors import InputError
from vigilflow.execution import run_folder
from vigilflow.execution.results_folder import (
    RESULT_FILES,
    RESULT_FOLDERS,
    claim,
    is_unrecorded,
    tell_of_unrecorded,
)
from vigilflow.naming import digest
from vigilflow.plan import Plan

# Snakemake does not tell a Snakefile that one of these was given, and that no job will run.
_LOOKING = re.compile(r"-[lSD]|--(lint|list[\w-]*|[\w-]*(dag|graph|summary)|report|archive)(=.*)?")
_USUAL_JOBS_PER_S = (100, 1)


def plan_for(workflow: Any, config: Options) -> Plan:
    # A workflow may use ours as a module several times, each with its own folder of results.
    name = f"plan-{digest(str(config.get('results')))[:12]}.json"
    if not workflow.is_main_process and (folder := run_folder.join_run()):
        return Plan.from_json((folder / name).read_text(encoding="utf-8"))
    paths = list(map(Path, workflow.overwrite_configfiles or []))
    plan = Plan(as_meant(config, paths), ", ".join(map(str, paths)) or "config")
    check_inputs_are_safe(plan)
    results = Path(plan.config["results"])
    only_looks = workflow.output_settings.dryrun or any(map(_LOOKING.fullmatch, sys.argv[1:]))
    if workflow.is_main_process and only_looks:
        if is_unrecorded(results):
            tell_of_unrecorded(results, "A real run moves them aside")
    elif workflow.is_main_process:
        try:
            folder, after_a_kill = run_folder.begin_run()
            if after_a_kill:
                for written in (*map(plan.out, RESULT_FOLDERS), SIMULATED):
                    remove_partial_files(Path(written))
                remove_partial_files(results, deep=False)
            claim(results)
            (folder / name).write_text(plan.to_json(), encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"cannot write in {Path.cwd()} ({error.strerror}). Check its permissions, or free "
                "some space, and give the same command again."
            ) from error
        workflow.register_envvars(run_folder.VARIABLE)
    return plan


def lift_usual_rate_limit(scheduler: Any) -> None:
    """Under a limit, each finished job leaves a timer that wakes the scheduler every second.

    After some hundred jobs it takes a whole core, and no flag turns the default limit off.
    """
    limit = getattr(scheduler, "job_rate_limiter", None)
    if limit is not None and (limit.max_jobs, limit.timespan) == _USUAL_JOBS_PER_S:
        scheduler.job_rate_limiter = None


def check_inputs_are_safe(plan: Plan) -> None:
    """Snakemake deletes what stands where a job is about to write."""
    results = Path(plan.config["results"])
    taken = [os.path.realpath(results / name) + os.sep for name in (*RESULT_FOLDERS, *RESULT_FILES)]
    for path in _own_files(plan):
        if (os.path.realpath(path) + os.sep).startswith(tuple(taken)):
            raise InputError(
                f"{path} is an input, but lies where the run writes its results. Choose another "
                f"folder for the results than {results.absolute()}, or move the input."
            )


def check_paths_reach_the_nodes(plan: Plan) -> None:
    """Snakemake puts paths into a cluster's commands with Python's quotes, not the shell's."""
    for path in (str(Path.cwd()), *_own_files(plan)):
        if repr(path)[1:-1] != path or ("'" in path and set(path) & set("$`")):
            raise InputError(
                f"Snakemake cannot pass the path {path} to a cluster's job. Rename it so that it "
                "has no apostrophe, backslash or invisible character."
            )


def _own_files(plan: Plan) -> Iterator[str]:
    for key, dataset in plan.datasets.items():
        if "path" in dataset.options:
            yield dataset.options["path"]
        if dataset.options["kind"] != "simulated":
            yield from (path for subject in plan.subjects(key) for path in plan.files(key, subject))
