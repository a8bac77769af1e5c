"""The estimate of the time that a run has left."""

import pytest

from vigilflow.pipeline.progress import JobEstimate, JobTally


def test_the_time_left_follows_how_long_jobs_really_take():
    tally = JobTally({number: JobEstimate.for_rule("fit_predict", 10) for number in range(20)}, 0)
    for now_s, pair in ((0, (0, 1)), (30, (2, 3)), (60, (4, 5))):
        tally.start(pair, now_s)
        assert [tally.finish(number, now_s + 30) for number in pair] == [None, None]
    assert tally.left_s(90) == pytest.approx(14 * 30 / 2, rel=0.05)
    assert tally.describe(90) == "6 of 20 jobs, about 3 min left"
    assert [tally.finish(number, 100) for number in range(6, 20)][-2:] == [None, "Fitting"]
