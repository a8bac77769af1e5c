"""The lines that end a run."""

from pathlib import Path

import pandas as pd

from vigilflow.evaluation.ranking import rankings
from vigilflow.store import read_table


def summary(leaderboard_path: str | None, report_path: str) -> str:
    """Either file may be absent, when Snakemake was asked for some other target."""
    parts = []
    if leaderboard_path is not None and Path(leaderboard_path).exists():
        parts.append(top_of(read_table(leaderboard_path)))
    if Path(report_path).exists():
        parts.append(f"Report: {Path(report_path).absolute()}")
    return "".join(f"\n{part}\n" for part in parts)


def top_of(board: pd.DataFrame, places: int = 3) -> str:
    lines = []
    for ranking in (ranking for ranking in rankings(board) if not ranking.leaky):
        lines.append(f"{ranking.title}: balanced accuracy [95% interval], {ranking.averaging}")
        if not ranking.scored:
            lines.append("  Nothing could be scored. The report says why.")
        for place, detector in enumerate(ranking.scored[:places], start=1):
            lines.append(f"  {place}. {detector:<13} {ranking.cell(detector, 'balanced_accuracy')}")
    return "\n".join(lines)
