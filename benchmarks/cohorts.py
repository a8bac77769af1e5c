"""What the workflow costs: starting jobs, each rule's memory, and growth with the cohort.

`python -m benchmarks.cohorts [PART ...]` runs the named parts, or all. Times are CPU times.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.timing import print_header, print_row
from vigilflow.config import Options
from vigilflow.config.loading import load_config
from vigilflow.io.store import read_table, write_table
from vigilflow.locations import ROOT
from vigilflow.pipeline.jobs import read_usage

DEFAULT = load_config(ROOT / "config" / "config.yaml")
_AFTER_FEATURES = (
    *("cohort", "fit_predict", "scores", "leaderboard", "quality", "quality_by_class"),
    "recording_views",
    *("comparison_figures", "explanation", "comparison_overview", "report"),
)
_ORIGINALS = 4
# Prints the libraries that a script loads, or with their names, the time of all but those.
_START = """
import ast, importlib, os, sys, time, types
import snakemake.iocontainers, snakemake.logging
for name in sys.argv[2:]:
    importlib.import_module(name)
before, began_s = set(sys.modules), time.process_time()
body = ast.parse(open(sys.argv[1]).read()).body
exec(compile(ast.Module([n for n in body if not isinstance(n, ast.With)], []), "script", "exec"))
job = dict(rule="", wildcards=[], log=[os.devnull], input=[], output={}, params={}, config={})
with running(types.SimpleNamespace(**job, threads=1, resources={})):
    pass
loaded = [n for n, m in sys.modules.items() if n not in before and getattr(m, "__spec__", None)]
print(time.process_time() - began_s, *(n for n in loaded if not n.startswith("vigilflow")))
"""


def run(out: Path, config: Options, *passed_on: str) -> tuple[float, float]:
    """Run a config, and return its CPU seconds and the peak megabytes of its largest process."""
    out.mkdir(parents=True, exist_ok=True)
    (out / "config.json").write_text(json.dumps(config))
    command = [sys.executable, "-m", "vigilflow", "run", "config.json", "--out", "."]
    with (out / "screen.txt").open("w") as screen:
        process = subprocess.Popen(
            [*command, "--", *passed_on], cwd=out, stdout=screen, stderr=screen
        )
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit((out / "screen.txt").read_text()[-3000:])
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6


def simulated(**options: object) -> Options:
    """Return a config with one simulated data set."""
    return {"datasets": {"simulated": {"kind": "simulated", **options}}}


def print_rules(out: Path) -> bool:
    """Print each rule's time and memory, and return whether all jobs kept to what they declare."""
    jobs = pd.DataFrame(read_usage(out)).eval("share = peak_mb / declared_mb")
    # A fit's job is named by its rule, data set, detector and protocol.
    fits = jobs["rule"] == "fit_predict"
    jobs.loc[fits, "rule"] += ", " + jobs.loc[fits, "job"].str.split("/").str[3]
    print_header("rule", "jobs", "CPU s", "of which starting", "peak MB", "declared MB")
    for rule, rule_jobs in jobs.groupby("rule"):
        closest = rule_jobs.loc[rule_jobs["share"].idxmax()]
        times = (f"{rule_jobs[name].sum():.1f}" for name in ("cpu_s", "start_cpu_s"))
        print_row([rule, len(rule_jobs), *times, closest["peak_mb"], closest["declared_mb"]])
    return bool(jobs["share"].max() <= 1)


def dry_run(folder: Path) -> bool:
    """Print what it costs to plan a run of 1,000 subjects."""
    print_header("dry run of 1,000 subjects", "jobs", "CPU s", "peak MB")
    config = DEFAULT | simulated(subjects=1000)
    for name, more in {"local": [], "slurm": ["--profile", "slurm"]}.items():
        cpu_s, peak_mb = run(folder, config, *more, "--dry-run", "--quiet", "rules")
        jobs = (folder / "screen.txt").read_text().rpartition("\ntotal")[2].split()[0]
        print_row([name, jobs, f"{cpu_s:.0f}", f"{peak_mb:.0f}"])
    return True


def starts(folder: Path) -> bool:
    """Print what it costs to start each script."""

    def start(*arguments: object) -> list[str]:
        """Return the time of a script's start, and then the libraries that it loads."""
        command = [sys.executable, "-c", _START, *map(str, arguments)]
        return subprocess.check_output(command, cwd=folder, text=True).split()

    print_header("script", "our own start, s", "large libraries")
    large = ("pandas", "scipy.signal", "scipy.stats", "numba", "sklearn", "seaborn", "mne")
    for script in sorted((ROOT / "workflow" / "scripts").glob("*.py")):
        libraries = start(script)[1:]
        own_s = float(start(script, *libraries)[0])
        print_row([script.stem, f"{own_s:.2f}", ", ".join(n for n in large if n in libraries)])
    return True


def default_run(folder: Path) -> bool:
    """Measure each rule in the default run."""
    cpu_s, _ = run(folder, DEFAULT)
    within = print_rules(folder)
    jobs = pd.DataFrame(read_usage(folder))
    print(f"\nOf {cpu_s:.0f} s, {jobs['start_cpu_s'].sum():.0f} s start the {len(jobs)} jobs.")
    return within


def long_recordings(folder: Path) -> bool:
    """Measure each rule on recordings of three hours, with all studies."""
    config = load_config(ROOT / "config" / "examples" / "all-studies.yaml")
    config |= simulated(subjects=2, sessions=1, duration_s=3 * 3600)
    config["studies"]["golz"] |= {"detectors": ["olvq1", "svm"], "holdouts": 2}
    compare = {"detectors": ["shmm", "hybrid-hmm"], "protocols": ["leave-subject-out"]}
    run(folder, config | {"compare": compare, "report": {"max_subjects": 1}})
    return print_rules(folder)


def copy_subjects(originals: Path, out: Path, count: int) -> None:
    """Fill a folder of results with copies of a few subjects, to skip their own jobs."""
    for number in range(1, count + 1):
        old, new = f"sim{(number - 1) % _ORIGINALS + 1:02d}", f"sim{number:02d}"
        for step in ("clean", "features"):
            for path in (originals / step / "simulated" / old).glob("*.parquet"):
                if path.stem != "signals":
                    table = read_table(path)
                    for name in {"subject", "recording"} & set(table):
                        table[name] = table[name].str.replace(old, new)
                    write_table(table, out / step / "simulated" / new / path.name, {"seed": 0})


def growth(folder: Path) -> bool:
    """Measure the rules after the features, for 20 and for 200 subjects."""
    run(folder / "originals", simulated(subjects=_ORIGINALS), "--until", "features")
    compare = {"detectors": ["ghmm"], "protocols": ["chronological", "leave-subject-out"]}
    within = True
    for count in (20, 200):
        out = folder / str(count)
        copy_subjects(folder / "originals", out, count)
        config = simulated(subjects=count) | {"compare": compare | {"subject_folds": 5}}
        config["report"] = {"views_mb": 0}
        cpu_s, _ = run(out, config, "report", "--allowed-rules", *_AFTER_FEATURES)
        print(f"\n{count} subjects, {cpu_s:.0f} s in all\n")
        within &= print_rules(out)
    return within


PARTS: dict[str, Callable[[Path], bool]] = {
    part.__name__: part for part in (dry_run, starts, default_run, long_recordings, growth)
}


def main() -> int:
    """Run the named parts, and return in how many a job went over its memory."""
    names = sys.argv[1:] or list(PARTS)
    if unknown := set(names) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    over = []
    for name in names:
        print(f"\n### {name}\n", flush=True)
        with TemporaryDirectory() as folder:
            if not PARTS[name](Path(folder)):
                over.append(name)
    if over:
        print(f"\nA job used more memory than it declares, in: {', '.join(over)}")
    return len(over)


if __name__ == "__main__":
    sys.exit(main())
