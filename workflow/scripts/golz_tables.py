from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.studies.golz import Settings
from vigilflow.studies.golz.tables import left_out, study_tables
from vigilflow.studies.outputs import write_study

with running(globals()["snakemake"]) as job:
    inputs = {name: read_tables(paths) for name, paths in job.input.items()}
    tables = study_tables(inputs, Settings.of(job.params.study))
    tables["left_out"] = left_out(inputs, job.params.origin)
    write_study("golz", tables, job.output, job.params.origin, job.config)
