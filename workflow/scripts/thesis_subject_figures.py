"""Draws one subject's states, densities and pseudo-residuals."""

from vigilflow.io.store import read_tables_by_name
from vigilflow.pipeline.jobs import running
from vigilflow.report.gallery import drawing
from vigilflow.studies.thesis.figures import draw_subject_figures

with running(globals()["snakemake"]) as job:
    folder = job.folder(job.output[0])
    with drawing(folder, job.params.origin, job.config) as gallery:
        draw_subject_figures(gallery, **read_tables_by_name(job.input))
