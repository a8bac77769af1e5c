from pathlib import Path

from vigilflow.core.files import atomic_output
from vigilflow.io.store import read_named, read_table
from vigilflow.pipeline.jobs import running
from vigilflow.report.methods import methods_of
from vigilflow.report.page import explanation_section, render_report
from vigilflow.report.parts import pictures_in
from vigilflow.studies.section import study_section

with running(globals()["snakemake"]) as job:
    config, overview = job.config, job.params.overview
    datasets = {dataset["name"]: dataset for dataset in overview}
    studies = [
        study_section(
            name,
            read_named(job.input[f"{name}_tables"]),
            pictures_in(job.input[f"{name}_figures"], config["results"]),
            options,
            datasets[options["dataset"]],
        )
        for name, options in config["studies"].items()
    ]
    compared = config.get("compare", {}).get("datasets", [])
    drawn = zip([None, *compared], job.input.figures, strict=False)
    pictures = {name: pictures_in([folder], config["results"]) for name, folder in drawn}
    notes = (note for path in job.input.warnings for note in read_table(path)["note"])
    explained = {
        name: explanation_section(Path(folder), read_table(views), config["results"])
        for name, folder, views in zip(
            compared, job.input.explanations, job.input.views, strict=True
        )
    }
    tables = read_named(job.input.tables)
    page = render_report(config, overview, tables, pictures, notes, explained, studies)
    text, bibtex = methods_of(config, overview, tables)
    for content, path in zip((page, text + "\n", bibtex), job.output, strict=True):
        with atomic_output(path) as partial:
            partial.write_text(content, encoding="utf-8")
