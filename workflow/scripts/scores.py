"""Chooses each fold's grid point, and scores every detector."""

from itertools import count, islice

from vigilflow.evaluation.scoring import score_run
from vigilflow.io.store import read_table, stack_by_name
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    folder, scored = job.folder(job.output.predictions), []
    names = ("predictions", "folds", "times")
    fits = ({name: read_table(job.input[name][index]) for name in names} for index in count())
    # One detector and protocol at a time, so that not all predictions are in memory at once.
    for number, (run, jobs) in enumerate(job.params.runs):
        scored.append(score_run(list(islice(fits, jobs))))
        job.write(scored[-1].pop("predictions"), folder / f"{number:04d}-{run}.parquet")
    job.write_each(stack_by_name(scored))
