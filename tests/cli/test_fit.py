import numpy as np
import pandas as pd
import pytest

from tests.studies.thesis.tables import write_thesis_table
from vigilflow import HMM
from vigilflow.cli import main


def run_fit(tmp_path, name, *options):
    """Run `vigilflow fit` with three states, and return its states or its failing exit status."""
    out = tmp_path / "out"
    code = main(["fit", str(tmp_path / name), "--states", "3", "--out", str(out), *options])
    return pd.read_parquet(out / "states.parquet") if code == 0 else code


@pytest.mark.parametrize("distribution", ["gaussian", "student"])
def test_a_thesis_table_gives_its_states_in_order(tmp_path, distribution):
    table, truth = write_thesis_table(tmp_path / "input_HMM_fp01.txt")
    states = run_fit(tmp_path, "input_HMM_fp01.txt", "--distribution", distribution)
    np.testing.assert_array_equal(states["state"], truth)
    probabilities = states[["probability_0", "probability_1", "probability_2"]].to_numpy()
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_array_equal(probabilities.argmax(axis=1), truth)
    model = HMM.load(tmp_path / "out" / "model.parquet")
    np.testing.assert_array_equal(model.predict(table.to_numpy()[:, :5]), truth)
    assert (tmp_path / "out" / "states.pdf").read_bytes().startswith(b"%PDF")


def test_any_table_keeps_its_rows_and_times(tmp_path, capsys):
    table, truth = write_thesis_table(tmp_path / "unused.txt")
    lab_table = pd.DataFrame({"time_s": 20.0 * table.index, "beta": -1e-9 * table["Amplitude"]})
    lab_table = lab_table.assign(theta=1e3 * table["Position"], gain=1.0)
    lab_table.loc[3, ["beta", "theta"]] = np.nan
    lab_table.to_csv(tmp_path / "own.csv", sep=";", decimal=",", index=False)
    states = run_fit(tmp_path, "own.csv", "--order-by", "Beta", "--reverse")
    np.testing.assert_array_equal(states["state"], truth)
    np.testing.assert_array_equal(states["time_s"], lab_table["time_s"])
    printed = capsys.readouterr()
    assert "Features: beta, theta\n" in printed.out
    assert "left out as empty or constant: gain" in printed.err


def test_a_parquet_table_and_a_choice_of_features(tmp_path, capsys):
    table, truth = write_thesis_table(tmp_path / "unused.txt")
    table.to_parquet(tmp_path / "t.parquet")
    np.testing.assert_array_equal(
        run_fit(tmp_path, "t.parquet", "--features", "Amplitude")["state"], truth
    )
    assert "Features: amplitude\n" in capsys.readouterr().out


def test_a_kss_column_orders_the_states(tmp_path):
    table, truth = write_thesis_table(tmp_path / "unused.txt")
    lab_table = pd.DataFrame(
        {"a": table["Position"], "b": table["Amplitude"], "KSS": 9 - 3 * truth}
    )
    lab_table.to_csv(tmp_path / "own.csv", index=False)
    assert (run_fit(tmp_path, "own.csv")["state"] == 2 - truth).mean() > 0.97


def test_without_driving_data_kds_orders_the_states(tmp_path):
    table, truth = write_thesis_table(tmp_path / "unused.txt")
    table[["Frequency", "Velocity", "KDS"]].assign(KDS=-table["KDS"]).to_csv(tmp_path / "eyes.csv")
    assert (run_fit(tmp_path, "eyes.csv")["state"] == 2 - truth).mean() > 0.97


@pytest.mark.parametrize(
    ("column", "options", "by_the_eog"),
    [
        (None, [], True),
        ("KDS", ["--order-by", "eog"], True),
        ("KDS", [], False),
        ("PERCLOS", [], False),
    ],
)
def test_the_order_by_the_eog_comes_last_and_with_a_warning(
    tmp_path, capsys, column, options, by_the_eog
):
    table, truth = write_thesis_table(tmp_path / "unused.txt")
    eyes = table[["Amplitude", "Velocity"]].assign(**{column: table["KDS"]} if column else {})
    eyes.to_csv(tmp_path / "eyes.csv", index=False)
    states = run_fit(tmp_path, "eyes.csv", *options)["state"]
    assert (states == (2 - truth if by_the_eog else truth)).mean() > 0.97
    assert ("often reversed" in capsys.readouterr().err) == by_the_eog


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, [], "t.csv does not exist"),
        ("KDS,Hits\n1,0\n2,1\n", [], "has no features"),
        ("a,b\n1,2\n3,4\n", [], "too few for 3 states"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--order-by", "c"], "cannot be ordered by 'c'"),
        ("a,b\n1,2\n3,4\n5,7\n", ["--states", "0"], "--states must be from 1"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, capsys, text, options, message):
    if text is not None:
        (tmp_path / "t.csv").write_text(text)
    assert run_fit(tmp_path, "t.csv", *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_kds_may_be_a_feature_as_in_the_outlook(tmp_path, capsys):
    _, truth = write_thesis_table(tmp_path / "input_HMM_fp01.txt")
    states = run_fit(tmp_path, "input_HMM_fp01.txt", "--features", "amplitude", "velocity", "kds")
    np.testing.assert_array_equal(states["state"], truth)
    assert "Features: amplitude, velocity, kds\n" in capsys.readouterr().out
