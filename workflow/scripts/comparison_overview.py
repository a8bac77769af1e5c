"""Draws all data sets side by side, and writes the comparison's tables as CSV and LaTeX."""

from pathlib import Path

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.report.comparison import export_comparison
from vigilflow.report.figures import draw_overview, origin_of
from vigilflow.report.gallery import drawing

with running(globals()["snakemake"]) as job:
    tables = {name: read_table(path) for name, path in job.input.items()}
    export_comparison(tables, Path(job.output.subject_scores).parent)
    origin = origin_of(tables["leaderboard"])
    with drawing(job.folder(job.output.figures), origin, job.config) as gallery:
        draw_overview(gallery, tables)
