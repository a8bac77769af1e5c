"""Gives the Snakefile its plan, and begins and ends the run."""

import atexit
import gc
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from vigilflow.config import Options
from vigilflow.config.loading import reread_config_files
from vigilflow.core.errors import InputError
from vigilflow.core.files import atomic_output, remove_partial_files
from vigilflow.core.naming import digest
from vigilflow.datasets.simulated import FOLDER as SIMULATED
from vigilflow.pipeline import STATE, recovery, results_folder, snakemake_patches
from vigilflow.pipeline.job_sizes import task_cpu_s
from vigilflow.pipeline.plan import Plan
from vigilflow.pipeline.progress import JobEstimate
from vigilflow.pipeline.records import BY_WORK
from vigilflow.pipeline.results_folder import RESULT_FILES, RESULT_FOLDERS

_LEADERBOARD = Path("compare", "leaderboard.parquet")
_JOB_START_S = 1


class WorkflowRun:
    """Plans a run when Snakemake reads the Snakefile, and takes the steps around its jobs.

    `snakemake_patches` calls the steps. Where it cannot, Snakemake's own `onstart` and `onsuccess`
    do, and any change reruns every job.
    """

    def __init__(self, workflow: Any, config: Options) -> None:
        self._workflow = workflow
        # Searching all of Snakemake for garbage at exit would take tenths of a second.
        atexit.register(gc.freeze)
        # A workflow may use ours as a module several times, each with its own folder of results.
        self._plan_name = f"plan-{digest(str(config.get('results')))[:12]}.json"
        snakemake_patches.patch_own_rules(workflow)
        is_main = snakemake_patches.is_main_process(workflow)
        if not is_main:
            join_run = partial(recovery.join_run, "snakemake")
            snakemake_patches.call_before_own_jobs(workflow, join_run)
        if not is_main and (folder := recovery.find_live_run()):
            self.plan = Plan.from_json((folder / self._plan_name).read_text(encoding="utf-8"))
        else:
            self.plan = _make_plan(config, snakemake_patches.config_files(workflow))
        self.results = Path(self.plan.config["results"])
        self._uses_hooks = is_main and not snakemake_patches.wrap_execution(workflow, self)
        self._is_outdated = self._uses_hooks and self._backdate_if_outdated()

    def on_start(self) -> None:
        """Begin the run from Snakemake's `onstart`. Do nothing if `snakemake_patches` has begun it.

        If the results are outdated, all that earlier jobs wrote is deleted first, except under
        `--touch`. SIGTERM is made to stop the running jobs.
        """
        if not self._uses_hooks:
            return
        if self._is_outdated and not snakemake_patches.is_touching(self._workflow):
            with _exit_on_bad_input(), _explain_write_errors():
                results_folder.discard_all(self.results)
        self.begin(snakemake_patches.is_on_cluster(self._workflow))
        # Snakemake does not say here which jobs are forced, so none may copy an earlier run's work.
        shutil.rmtree(BY_WORK, ignore_errors=True)
        handler = signal.getsignal(signal.SIGTERM)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, recovery.wrap_sigterm_handler(handler))

    def on_success(self) -> None:
        """Print the best detectors and where the results are, from Snakemake's `onsuccess`.

        Each is skipped if its file is missing, because Snakemake may have had another target. If
        `snakemake_patches` could not be applied, this also calls `finish`, which may exit.
        """
        from vigilflow.io.store import read_table
        from vigilflow.report.advice import format_rankings

        parts = []
        if self.plan.compared and (self.results / _LEADERBOARD).exists():
            parts.append(format_rankings(read_table(self.results / _LEADERBOARD)))
        if (report := self.results / "report.html").exists():
            parts.append(f"Report: {report.absolute()}")
        if self.plan.scored and (measures := self.results / "score" / "measures.csv").exists():
            parts.append(f"Measures: {measures.absolute()}")
        print("".join(f"\n{part}\n" for part in parts))
        if self._uses_hooks:
            self.finish()

    def begin(self, is_on_cluster: bool) -> bool:
        """Register the run, tidy the results and save the plan, before any job starts.

        Return whether the run takes over from a killed one, whose partial files are then removed.
        Results that no run recorded are moved aside. Exit with status 2 if the run cannot begin, as
        when the folder is not writable, or `is_on_cluster` is set and a path cannot be passed to a
        job.
        """
        with _exit_on_bad_input(), _explain_write_errors():
            if is_on_cluster:
                _check_paths_reach_nodes(self.plan)
            # By the time of `onstart`, Snakemake's own lock has kept other hosts out.
            folder, follows_kill = recovery.begin_run(refuse_other_hosts=not self._uses_hooks)
            if follows_kill:
                for written in (*map(self.plan.out, RESULT_FOLDERS), SIMULATED):
                    remove_partial_files(Path(written))
                remove_partial_files(self.results, deep=False)
            results_folder.archive_untracked_results(self.results)
            # The jobs on a cluster read the first copy, and the next run the second.
            (folder / self._plan_name).write_text(text := self.plan.to_json(), encoding="utf-8")
            with atomic_output(STATE / self._plan_name) as draft:
                draft.write_text(text, encoding="utf-8")
        return follows_kill

    def begin_dry_run(self) -> None:
        """Print a notice if there are results that no run recorded, which a real run would move."""
        if results_folder.has_untracked_results(self.results):
            results_folder.report_untracked_results(self.results, "A real run moves them aside")

    def estimate_job(self, rule: str, wildcards: tuple[str, ...]) -> JobEstimate:
        """Return a job's stage in the progress display, and its guessed duration.

        A fit's duration is guessed from its task. Other jobs get the usual one of their stage.
        """
        if (task := self.plan.tasks.get(wildcards)) is None:
            return JobEstimate.for_rule(rule)
        fit_s = task_cpu_s(task, self.plan.datasets_by_name, self.plan.config["compare"])
        return JobEstimate.for_rule(rule, _JOB_START_S + fit_s)

    def finish(self) -> None:
        """Exit with status 2 if no detector was scored.

        This runs after the jobs, so that the report is still written and a second run fails too.
        """
        if self.plan.compared and (self.results / _LEADERBOARD).exists():
            from vigilflow.evaluation.ranking import require_scores
            from vigilflow.io.store import read_table

            with _exit_on_bad_input():
                require_scores(read_table(self.results / _LEADERBOARD))

    def _backdate_if_outdated(self) -> bool:
        """Backdate all results if the plan or a job's files have changed, and return whether so.

        The plan is compared with the last run's, and the files with the jobs' records. Backdated
        results make Snakemake rerun every job. Nothing is deleted here, because Snakemake also
        reads the Snakefile for a dry run.
        """
        plan, last_plan = self.plan, STATE / self._plan_name
        simulated = [
            folder
            for key, dataset in plan.datasets.items()
            if dataset.options["kind"] == "simulated"
            for subject in plan.subjects(key)
            for folder in plan.raw_files(key, subject)
        ]
        has_same_plan = last_plan.is_file() and last_plan.read_text("utf-8") == plan.to_json()
        if has_same_plan and results_folder.are_all_current(self.results, simulated):
            return False
        with _exit_on_bad_input(), _explain_write_errors():
            results_folder.backdate_all(self.results, simulated)
        return True


def _make_plan(config: Options, config_files: list[Path]) -> Plan:
    """Return the checked plan of a config, or print what is wrong and exit with status 2.

    `config_files` are the files that the config came from. They are read again, and named in
    messages.
    """
    with _exit_on_bad_input():
        where = ", ".join(map(str, config_files)) or "config"
        plan = Plan(reread_config_files(config, config_files), where)
        _check_inputs_are_not_results(plan)
        _check_dependencies_hold_no_results(plan)
    return plan


@contextmanager
def _exit_on_bad_input() -> Iterator[None]:
    """Print an input error and exit with status 2, where Snakemake would show a traceback."""
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


@contextmanager
def _explain_write_errors() -> Iterator[None]:
    """Turn a failure to write in the working folder into an input error."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write in {Path.cwd()} ({error.strerror}). Check its permissions, or free "
            "some space, and give the same command again."
        ) from error


def _check_inputs_are_not_results(plan: Plan) -> None:
    """Raise an error if an input lies where a job will write, because Snakemake would delete it."""

    def as_prefix(path: str | Path) -> str:
        """Return the path in canonical form, with a separator at its end."""
        return os.path.normcase(os.path.realpath(path)) + os.sep

    results = Path(plan.config["results"])
    taken = tuple(as_prefix(results / name) for name in (*RESULT_FOLDERS, *RESULT_FILES))
    for path in _input_files(plan):
        if as_prefix(path).startswith(taken):
            raise InputError(
                f"{path} is an input, but lies where the run writes its results. Choose another "
                f"folder for the results than {results.absolute()}, or move the input."
            )


def _check_dependencies_hold_no_results(plan: Plan) -> None:
    """Raise an error if a folder under `compare.depends_on` contains the folder of results.

    Every run would change such a folder, and so rerun its detector.
    """
    results = Path(plan.config["results"]).resolve()
    for name, paths in plan.depends_on.items():
        for path in paths:
            if results.is_relative_to(Path(path).resolve()):
                raise InputError(
                    f"compare.depends_on.{name}: the folder {path} holds the results. Name the "
                    "files that the detector reads, or choose another folder for the results."
                )


def _check_paths_reach_nodes(plan: Plan) -> None:
    """Raise an error if the working folder's or an input's path cannot be passed to a cluster job.

    Snakemake puts paths into a cluster's commands with Python's quotes, not the shell's. That
    changes a path with a backslash or an invisible character, and some with an apostrophe.
    """
    for path in (str(Path.cwd()), *_input_files(plan)):
        if repr(path)[1:-1] != path or ("'" in path and set(path) & set("$`")):
            raise InputError(
                f"Snakemake cannot pass the path {path} to a cluster's job. Rename it so that it "
                "has no apostrophe, backslash or invisible character."
            )


def _input_files(plan: Plan) -> Iterator[str]:
    """Yield the user's files that the run reads: sheets, recordings, models and the like."""
    yield from plan.score_files()
    yield from (path for paths in plan.depends_on.values() for path in paths)
    for key, dataset in plan.datasets.items():
        if "path" in dataset.options:
            yield dataset.options["path"]
        if dataset.options["kind"] != "simulated":
            yield from (path for subject in plan.subjects(key) for path in plan.files(key, subject))
