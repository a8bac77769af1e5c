"""Draws the thesis's figures 7.2, 9.1 and 9.2."""

from vigilflow.io.store import read_table, read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.report.gallery import drawing
from vigilflow.studies.thesis.figures import draw_cohort_figures
from vigilflow.studies.thesis.inputs import features_of

with running(globals()["snakemake"]) as job:
    folder = job.folder(job.output[0])
    with drawing(folder, job.params.origin, job.config) as gallery:
        draw_cohort_figures(
            gallery,
            read_table(job.input.fragment),
            read_table(job.input.blinks),
            features_of(read_tables(job.input.epochs)),
            read_tables(job.input.restarts),
        )
