import csv

import numpy as np
import pandas as pd
from PIL import Image

from vigilflow.report.gallery import panels, save_figure
from vigilflow.report.tables import write_csv, write_latex

TABLE = pd.DataFrame(
    {
        "subject": ["=1+1", r"a_b & \input{x}", "[01]", None],
        "aic": [-1302.18, None, 2.0, 1.0],
        "states": pd.array([2, None, 3, 4], "Int64"),
    }
)


def test_csv_disarms_formulas_but_not_negative_numbers(tmp_path):
    write_csv(TABLE, tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[1] == ["'=1+1", "-1302.18", "2"]
    assert rows[4] == ["", "1.0", "4"]


def test_latex_keeps_names_as_text(tmp_path):
    write_latex({"100% simulated": TABLE}, tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text()
    assert r"a\_b \& \textbackslash{}input\{x\} &  &  \\" in text
    assert r"=1+1 & $-1302.180$ & 2 \\" in text
    assert "{[}01]" in text
    assert r"\caption{100\% simulated}" in text


def test_a_figure_is_drawn_once_and_its_png_is_what_matplotlib_would_draw(tmp_path):
    figure, ((axis,),) = panels(1, 1, 1.3, width_in=4)
    axis.bar(["alert", "drowsy"], [1, 3], color=["red", "blue"])
    draws = []
    figure.canvas.mpl_connect("draw_event", draws.append)
    save_figure(figure, tmp_path / "bars")
    assert len(draws) == 1
    assert (tmp_path / "bars.pdf").read_bytes().startswith(b"%PDF")
    figure.savefig(tmp_path / "peer.png", dpi=130)
    ours, peer = (
        np.asarray(Image.open(tmp_path / name).convert("RGB"), float)
        for name in ("bars.png", "peer.png")
    )
    # Only the edges of lines and letters differ.
    assert (np.abs(ours - peer) > 128).mean() < 0.03 < (np.abs(ours - peer[:, ::-1]) > 128).mean()
