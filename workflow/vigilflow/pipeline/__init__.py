"""Holds Snakemake's side: the plan, jobs, batches and recovery.

Every job imports this package, so it is light.
"""

from pathlib import Path

# Beside Snakemake's own records, so that the two are kept, moved and deleted together.
STATE = Path(".snakemake", "vigilflow")
