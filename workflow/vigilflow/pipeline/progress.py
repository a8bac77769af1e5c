"""Shows a run's stages and the time left, in place of Snakemake's account of each job."""

import logging
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tqdm import tqdm

# By the first pattern that fits a rule's name, with a first guess at one job's seconds.
_STAGES = (
    ("setup|kernels", "Preparing", 1.0),
    ("simulate", "Simulating", 2.0),
    ("clean", "Cleaning", 1.0),
    ("features|cohort|samples", "Features", 1.0),
    ("fit_predict", "Fitting", 5.0),
    ("scores|leaderboard|quality.*|checksums", "Scoring", 4.0),
    ("comparison_.*|explanation|recording_views|report|all", "Report", 3.0),
    (".*", "Studies", 5.0),
)
_CHATTER = re.compile(
    "Select jobs|Execute [0-9]+ jobs|Using shell|Provided cores|Rules claiming|Conda environments: "
    "|Complete log|Removing temporary"
)
_LINE_EVERY_S = 60


class Job(NamedTuple):
    stage: str
    guess_s: float

    @classmethod
    def of(cls, rule: str, guess_s: float | None = None) -> "Job":
        _, stage, usual_s = next(row for row in _STAGES if re.fullmatch(row[0], rule))
        return cls(stage, guess_s or usual_s)


class Tally:
    """The guesses are corrected by how long each stage's finished jobs took."""

    def __init__(self, jobs: dict[int, Job], now_s: float) -> None:
        self.waiting, self.started_s, self.began_s = dict(jobs), dict[int, float](), now_s
        self.counts = Counter(job.stage for job in jobs.values())
        # Both begin with a few seconds, so that one quick job does not set a stage's pace.
        self._guessed_s, self._taken_s = (dict.fromkeys(self.counts, 3.0) for _ in range(2))
        self._at_once = 1

    def start(self, numbers: Iterable[int], now_s: float) -> None:
        self.started_s |= {number: now_s for number in numbers if number in self.waiting}
        self._at_once = max(self._at_once, len(self.started_s))

    def finish(self, number: int, now_s: float) -> str | None:
        """The job's stage, if that is complete now."""
        if (job := self.waiting.pop(number, None)) is None:
            return None
        self._guessed_s[job.stage] += job.guess_s
        self._taken_s[job.stage] += now_s - self.started_s.pop(number, now_s)
        return None if any(own.stage == job.stage for own in self.waiting.values()) else job.stage

    def left_s(self, now_s: float) -> float:
        each_s = [0.0]
        for number, (stage, guess_s) in self.waiting.items():
            expected_s = guess_s * self._taken_s[stage] / self._guessed_s[stage]
            each_s.append(
                max(expected_s - now_s + self.started_s.get(number, now_s), expected_s / 5)
            )
        return max(*each_s, sum(each_s) / self._at_once)

    def words(self, now_s: float) -> str:
        total, left_s = self.counts.total(), self.left_s(now_s)
        left = f"{left_s / 60:.0f} min" if left_s > 90 else f"{left_s + 1:.0f} s"
        return f"{total - len(self.waiting)} of {total} jobs, about {left} left"


class Display(logging.Handler):
    """Stands in for the `usual` handler, and passes on all that is not about the jobs' progress."""

    def __init__(self, usual: logging.Handler, jobs: Callable[[], dict[int, Job]]) -> None:
        super().__init__()
        self._usual, self._jobs = usual, jobs
        self._tally: Tally | None = None
        self._bar: Any = None
        self._told_s = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        event, now_s = getattr(record, "event", None), time.monotonic()
        if event == "run_info" and hasattr(record, "stats"):
            self._tally = Tally(self._jobs(), now_s)
            self._say(f"Running {len(self._tally.waiting)} jobs.")
            if sys.stderr.isatty():
                self._bar = tqdm(total=1, bar_format="{desc:22}{bar}{postfix}", leave=False)
        elif event == "job_started" and self._tally:
            self._tally.start(vars(record)["jobs"], now_s)
        elif event == "job_finished" and self._tally:
            if stage := self._tally.finish(vars(record)["job_id"], now_s):
                since = tqdm.format_interval(now_s - self._tally.began_s)
                self._say(f"{stage:11}done after {since}")
            if not self._tally.waiting:
                self.close()
        elif record.levelno >= logging.WARNING or not (event or _CHATTER.match(str(record.msg))):
            with tqdm.external_write_mode(sys.stderr):
                self._usual.handle(record)

    def tick(self) -> None:
        if not (tally := self._tally) or not tally.waiting:
            return
        now_s = time.monotonic()
        stages = ", ".join(list({tally.waiting[n].stage: n for n in tally.started_s})[:2])
        if self._bar is not None:
            spent_s = now_s - tally.began_s
            self._bar.n = max(self._bar.n, spent_s / (spent_s + tally.left_s(now_s)))
            self._bar.desc = stages
            self._bar.set_postfix_str(tally.words(now_s))
        elif now_s - self._told_s > _LINE_EVERY_S:
            self._say(f"{stages or 'Waiting'}: {tally.words(now_s)}")

    def _say(self, line: str) -> None:
        self._told_s = time.monotonic()
        tqdm.write(line, sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@contextmanager
def showing_progress(jobs: Callable[[], dict[int, Job]]) -> Iterator[None]:
    """A logger plug-in of the user's keeps the screen."""
    from snakemake.logging import logger

    usual = next((own for own in logger.handlers if own.name == "DefaultStreamHandler"), None)
    if usual is None:
        yield
        return
    display, ended = Display(usual, jobs), threading.Event()

    def keep_ticking() -> None:
        while not ended.wait(0.5):
            with display.lock or threading.Lock():
                display.tick()

    logger.removeHandler(usual)
    logger.addHandler(display)
    threading.Thread(target=keep_ticking, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        logger.removeHandler(display)
        logger.addHandler(usual)
        display.close()
