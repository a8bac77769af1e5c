"""Draws the figures of Golz et al."""

from vigilflow.io.store import read_tables_by_name
from vigilflow.pipeline.jobs import running
from vigilflow.report.gallery import drawing
from vigilflow.studies.golz import GolzSettings
from vigilflow.studies.golz.figures import draw_figures

with running(globals()["snakemake"]) as job:
    folder = job.folder(job.output[0])
    with drawing(folder, job.params.origin, job.config) as gallery:
        draw_figures(gallery, read_tables_by_name(job.input), GolzSettings.of(job.params.study))
