"""Draws one data set's leaderboard and subjects."""

import pandas as pd

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.report.figures import DRAWN_TABLES, draw_comparison
from vigilflow.report.gallery import drawing

with running(globals()["snakemake"]) as job:
    options, rows = job.params.settings["dataset"], [("dataset", "==", job.params.name)]
    tables = {name: pd.read_parquet(job.input[name], filters=rows) for name in DRAWN_TABLES}
    epochs = map(read_table, job.input.epochs)
    with drawing(job.folder(job.output[0]), options["origin"], job.config) as gallery:
        draw_comparison(gallery, tables, epochs, options["reference"]["kind"])
