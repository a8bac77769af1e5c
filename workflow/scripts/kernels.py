"""Compiles the HMM's kernels by fitting a tiny model."""

import numpy as np

from vigilflow.hmm import HMM
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    steps = np.random.default_rng(0).normal(size=(200, 2)) + np.arange(200)[:, None] // 100 * 5
    HMM(2, restarts=1, random_state=0).fit(steps).filter(steps)
    job.write_json("compiled", job.output[0])
