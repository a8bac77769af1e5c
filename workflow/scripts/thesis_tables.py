from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.studies.outputs import write_study
from vigilflow.studies.thesis import Settings
from vigilflow.studies.thesis.tables import beside_printed, study_tables

with running(globals()["snakemake"]) as job:
    subjects = (
        (subject, {name: read_table(paths[index]) for name, paths in job.input.items()})
        for index, subject in enumerate(job.params.subjects)
    )
    tables = study_tables(subjects, job.params.origin, Settings.of(job.params.study))
    if job.params.study["original_data"]:
        tables["reported"] = beside_printed(tables)
    write_study("thesis", tables, job.output, job.params.origin, job.config)
