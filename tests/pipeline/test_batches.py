"""How the fits are shared out to jobs."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.naps import write_naps
from vigilflow.config.settings import Jobs
from vigilflow.evaluation.tasks import Task
from vigilflow.pipeline.job_sizes import (
    TASK_FILE,
    SubjectGroup,
    cut_into_batches,
    estimate_fit_resources,
    guessed_epochs,
)
from vigilflow.pipeline.plan import Plan

JOBS = Jobs(batch_minutes=1)


def cut(subjects, states, folder, cpu_s=10, predictions=1):
    whole = Task(
        "lab",
        "ghmm",
        "ghmm",
        "chronological",
        list(subjects),
        [{"states": count} for count in states],
    )
    return cut_into_batches(
        whole, [SubjectGroup([name], cpu_s, predictions) for name in subjects], JOBS, folder
    )


def finish(tasks, folder):
    for name, task in tasks.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / name / TASK_FILE).write_text(json.dumps(asdict(task)))


def fits(tasks):
    return Counter(
        (subject, point["states"])
        for task in tasks.values()
        for subject in task.subjects
        for point in task.points
    )


SUBJECTS = st.lists(st.sampled_from(["01", "1", "a", "A", "../b"]), min_size=1, unique=True)
STATES = st.lists(st.integers(1, 8), min_size=1, unique=True)


@given(st.lists(st.tuples(SUBJECTS, STATES), min_size=1, max_size=6))
def test_after_any_history_each_fit_is_in_one_batch_and_the_plan_is_settled(history):
    with TemporaryDirectory() as name:
        for subjects, states in history:
            tasks = cut(subjects, states, Path(name))
            assert fits(tasks) == {(subject, count): 1 for subject in subjects for count in states}
            finish(tasks, Path(name))
            assert cut(subjects[::-1], states[::-1], Path(name)) == tasks


def test_only_new_subjects_and_points_form_new_batches(tmp_path):
    first = cut("bc", [2, 4], tmp_path)
    finish(first, tmp_path)
    second = cut("abc", [2, 3, 4], tmp_path)
    assert first.items() <= second.items()
    new = {name: task for name, task in second.items() if name not in first}
    assert set(fits(new)) == {("a", 2), ("a", 3), ("a", 4), ("b", 3), ("c", 3)}


def test_batches_fill_their_time_and_keep_to_their_memory(tmp_path):
    def sizes(*arguments, **costs):
        tasks = cut(*arguments, tmp_path, **costs).values()
        return sorted(len(task.subjects) * len(task.points) for task in tasks)

    assert sizes("abcdefg", [2, 3], cpu_s=9) == [2, 6, 6]
    assert sizes("a", range(1, 9), cpu_s=19) == [2, 3, 3]
    assert sizes("ab", [2, 3], cpu_s=1000) == [1, 1, 1, 1]
    assert sizes(list(map(str, range(1000))), [2], cpu_s=61) == [10] * 100
    assert sizes("abc", [2, 3], cpu_s=0.01, predictions=240_000) == [2, 4]


def cohort(tmp_path, subjects, **compare):
    return Plan(
        {
            "results": str(tmp_path),
            "datasets": {"sim": {"kind": "simulated", "subjects": subjects}},
            "compare": {"detectors": ["ghmm"], "protocols": ["leave-subject-out"], **compare},
            "jobs": {"batch_minutes": 0.01},
        }
    )


def test_subjects_that_share_a_fit_share_a_job(tmp_path):
    tasks = cohort(tmp_path, 30, subject_folds=3).tasks
    groups = {tuple(task.subjects) for key, task in tasks.items() if key[1] == "ghmm"}
    assert groups == {tuple(f"sim{n:02d}" for n in range(first, 31, 3)) for first in (1, 2, 3)}


def test_a_cluster_job_reads_back_the_same_plan(tmp_path):
    plan = cohort(tmp_path, 3)
    again = Plan.from_json(plan.to_json())
    assert (again.config, again.datasets, again.tasks) == (plan.config, plan.datasets, plan.tasks)


def test_a_fit_asks_for_more_when_its_table_is_longer_however_well_it_compresses(tmp_path):
    plan = cohort(tmp_path, 3)
    task, needs = next(iter(plan.tasks.values())), []
    for rows in (1000, 1_000_000):
        pd.DataFrame({"a/b": [0.0] * rows}).to_parquet(path := tmp_path / f"{rows}.parquet")
        needs.append(
            estimate_fit_resources(task, plan.datasets["sim"], plan.config, [path], [], [])
        )
    assert needs[1]["mem_mb"] > needs[0]["mem_mb"] + 100
    assert needs[1]["runtime"] > needs[0]["runtime"] + 1


def test_the_cost_is_guessed_from_the_recordings_real_length(tmp_path):
    config = write_naps(tmp_path, subjects=("a", "b"))
    assert guessed_epochs(Plan(config, "config").datasets["lab"]) == {"a": 120, "b": 120}
    config["datasets"]["lab"]["duration_s"] = 100
    assert guessed_epochs(Plan(config, "config").datasets["lab"]) == {"a": 50, "b": 50}
