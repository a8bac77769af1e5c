"""Trains and tests one detector on this job's share of the Golz trials."""

from itertools import chain

from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.studies.golz import GolzSettings
from vigilflow.studies.golz.trials import (
    TrialSettings,
    main_conditions,
    run_trials,
    sweep_conditions,
)

with running(globals()["snakemake"]) as job:
    conditions = chain(
        main_conditions(read_tables(job.input.segments), job.wildcards.detector),
        sweep_conditions(read_tables(job.input.sweeps)) if job.input.sweeps else (),
    )
    study = GolzSettings.of(job.params.study)
    settings = TrialSettings(study, threads=job.threads, **job.params.settings)
    job.write_each(run_trials(conditions, settings, int(job.wildcards.share), job.params.shares))
