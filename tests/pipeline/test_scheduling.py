import threading
from types import SimpleNamespace

import pytest
from snakemake.scheduling.job_scheduler import JobScheduler

from tests.support import python
from vigilflow.locations import SNAKEFILE
from vigilflow.pipeline.start import stop_without_deadlock


@pytest.mark.parametrize(
    ("arguments", "limit"), [([], "None"), (["--max-jobs-per-timespan", "5/1s"], "5")]
)
def test_a_run_has_no_limit_on_its_rate_of_jobs_but_the_users(tmp_path, arguments, limit):
    (tmp_path / "Snakefile").write_text(f"""
module ours:
    snakefile: {str(SNAKEFILE)!r}
    config: {{"compare": None}}

use rule * from ours

onsuccess:
    limiter = workflow.scheduler.job_rate_limiter
    print("limit", limiter and limiter.max_jobs)
""")
    result = python("-m", "snakemake", "setup", "--cores", 1, *arguments, cwd=tmp_path)
    assert f"limit {limit}\n" in result.stdout, result.stderr


@pytest.mark.parametrize("is_ours", [True, False])
def test_sigterm_while_the_scheduler_tidies_up_is_no_deadlock(monkeypatch, is_ours):
    monkeypatch.setattr(JobScheduler, "exit_gracefully", JobScheduler.exit_gracefully)
    if is_ours:
        stop_without_deadlock()
    scheduler = SimpleNamespace(_lock=threading.Lock(), _open_jobs=threading.Semaphore(0))
    handler = threading.Thread(target=JobScheduler.exit_gracefully, args=[scheduler])
    with scheduler._lock:
        handler.start()
        handler.join(30 if is_ours else 0.1)
        # Once Snakemake's own handler returns here, ours can go.
        assert handler.is_alive() != is_ours
    assert scheduler._open_jobs.acquire(timeout=30)
    assert scheduler._user_kill == "graceful"
