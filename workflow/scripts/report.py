from pathlib import Path

from vigilflow.io.store import read_table, read_tables_by_name
from vigilflow.pipeline.jobs import running
from vigilflow.report.page import pictures_in, write_report
from vigilflow.studies.outputs import study_section

with running(globals()["snakemake"]) as job:
    config, overview = job.config, job.params.overview
    datasets = {dataset["name"]: dataset for dataset in overview}
    studies = [
        study_section(
            name,
            read_tables_by_name(job.input[f"{name}_tables"]),
            pictures_in(job.input[f"{name}_figures"], config["results"]),
            options,
            datasets[options["dataset"]],
        )
        for name, options in config["studies"].items()
    ]
    notes = [note for path in job.input.warnings for note in read_table(path)["note"]]
    tables = read_tables_by_name(job.input.tables)
    write_report(Path(config["results"]), config, overview, tables, notes, studies)
