"""Draws a study's figures."""

from vigilflow.config.settings import Reference
from vigilflow.io.store import read_tables_by_name
from vigilflow.pipeline.jobs import running
from vigilflow.report.gallery import drawing
from vigilflow.studies import module_of

with running(globals()["snakemake"]) as job:
    options, results = job.params.dataset, module_of(job.wildcards.study, "results")
    tables, reference = read_tables_by_name(job.input), Reference.of(options["reference"])
    with drawing(job.folder(job.output[0]), options["origin"], job.config) as gallery:
        results.draw_figures(gallery, tables, reference)
