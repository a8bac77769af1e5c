"""What a terminal and a log show while jobs run."""

import os
import pty
import subprocess
import sys
import termios

import pytest
import yaml

from vigilflow.pipeline.progress import JobEstimate, JobTally


def test_the_time_left_follows_how_long_jobs_really_take():
    tally = JobTally({number: JobEstimate.for_rule("fit_predict", 10) for number in range(20)}, 0)
    for now_s, pair in ((0, (0, 1)), (30, (2, 3)), (60, (4, 5))):
        tally.start(pair, now_s)
        assert [tally.finish(number, now_s + 30) for number in pair] == [None, None]
    assert tally.left_s(90) == pytest.approx(14 * 30 / 2, rel=0.05)
    assert tally.describe(90) == "6 of 20 jobs, about 3 min left"
    assert [tally.finish(number, 100) for number in range(6, 20)][-2:] == [None, "Fitting"]


def test_a_terminal_gets_a_bar_and_a_pipe_plain_lines(tmp_path):
    dataset = {"kind": "simulated", "subjects": 2, "duration_s": 300, "features": ["band-power"]}
    compare = {"detectors": ["logistic"], "protocols": ["leave-subject-out"]}
    config = {"datasets": {"d": dataset}, "compare": compare, "report": {"max_subjects": 0}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    command = [
        sys.executable,
        "-m",
        "vigilflow",
        "run",
        tmp_path / "c.yaml",
        "--out",
        tmp_path / "o",
    ]
    reading_end, terminal_end = pty.openpty()
    termios.tcsetwinsize(terminal_end, (24, 100))
    with subprocess.Popen(command, stdout=terminal_end, stderr=terminal_end):
        os.close(terminal_end)
        shown = b""
        with pytest.raises((OSError, EOFError)):
            while part := os.read(reading_end, 4096):
                shown += part
            raise EOFError
    terminal = shown.decode()
    (tmp_path / "o" / "report.html").unlink()
    piped = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "█" in terminal or "#" in terminal
    assert " s left" in terminal and "Cleaning   done after" in terminal
    assert terminal.index("Fitting    done") < terminal.index("1. ") < terminal.index("Report: /")
    assert "Report     done after" in piped.stderr and "\x1b" not in piped.stderr
    assert "Select jobs" not in terminal + piped.stderr
