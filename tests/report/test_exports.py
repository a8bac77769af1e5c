import csv

import pandas as pd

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
