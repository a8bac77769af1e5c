"""Trains and tests one part of a study."""

from vigilflow.evaluation.fitting import Fitting
from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.studies import STUDIES
from vigilflow.studies.experiments import fit_part

with running(globals()["snakemake"]) as job:
    name, settings = job.wildcards.study, job.params.settings
    study = STUDIES[name].Settings.of(job.params.study)
    fitting = Fitting.of(settings, settings["dataset"])
    tables = fit_part(name, read_tables(job.input), job.params.part, study, fitting)
    folder = job.folder(job.output[0])
    for key, table in tables.items():
        job.write(table, folder / f"{key}.parquet")
