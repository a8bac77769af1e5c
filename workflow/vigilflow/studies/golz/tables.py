"""Sums up the trials in the paper's tables, judges its claims, and fills the report."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from vigilflow.config import Options
from vigilflow.features.fusion import FusedSignal
from vigilflow.io.store import typed
from vigilflow.report.parts import Table, notes_by_subject, readable
from vigilflow.studies import caption_of
from vigilflow.studies.claims import Claim, claims_table, lead_over, paired, unless_above_majority
from vigilflow.studies.golz import (
    BARS,
    BLOCKED,
    DRAW_COLUMNS,
    FEATURES,
    HOLD_OUT,
    LEAKY,
    LEAVE_ONE_OUT,
    LEAVE_SUBJECT_OUT,
    METHODS,
    PROTOCOL_TITLES,
    Settings,
)
from vigilflow.studies.golz.trials import (
    ALL_SIGNALS,
    CONDITION_COLUMNS,
    FUSION,
    TEST_COUNTS,
    TRACKER_KINDS,
    signals_in,
)

_SIGNIFICANT = 0.05
_SCORE = {
    "protocol": "str",
    "leaky": "bool",
    **dict.fromkeys(("segments", "dimensions", "folds"), "int64"),
    **dict.fromkeys(("test_error", "test_error_sd"), "float64"),
}
_FIT = {
    **dict.fromkeys(("training_error", "training_error_sd", "cpu_s"), "float64"),
    "parameters": "str",
}
_SOURCES = {"EEG": ("eeg",), "EOG": ("eog",), "eye tracker": TRACKER_KINDS}
_FEW_PAIRS = 50
_BEST = "SVM RBF"
_RELEVANCES_SHOWN = 20


def study_tables(inputs: dict[str, pd.DataFrame], study: Settings) -> dict[str, pd.DataFrame]:
    """From the stacked tables of the subjects and the trials."""
    errors = _errors(inputs["trials"])
    swept, main = (errors[errors["experiment"] == name] for name in ("sweep", "main"))
    sweep_columns = ["origin", *DRAW_COLUMNS, *_SCORE]
    kinds = inputs["counts"]["non_events"].iloc[0]
    by_offset = swept["offset_s"].isin(study.offsets_s) & (swept["length_s"] == study.length_s)
    by_length = swept["length_s"].isin(study.lengths_s) & (swept["offset_s"] == study.offset_s)
    bars = _in_order_of_signals(main, inputs["segments"])
    bars = bars[["origin", "signal_kind", "signal", "features", "method", *_SCORE]]
    trials = inputs["trials"]
    errors_by_trial = _balanced_error(trials[TEST_COUNTS].astype(float))
    claims = claims_table(golz_claims(trials.assign(error=errors_by_trial)))
    tables = {
        "claims": claims.assign(origin=inputs["counts"]["origin"].iloc[0])[["origin", *claims]],
        "offsets": swept.loc[by_offset & swept["non_events"].str.isdecimal(), sweep_columns],
        "lengths": swept.loc[by_length & (swept["non_events"] == kinds), sweep_columns],
        "signals": bars[bars["signal_kind"] != FUSION],
        "fusions": bars[bars["signal_kind"] == FUSION].drop(columns="signal_kind"),
        "classifiers": _classifiers(main),
        "relevances": _relevances(inputs["relevances"], inputs["segments"]),
        "nonlinearity": _nonlinearity(inputs["surrogates"]),
        "segment_counts": inputs["counts"],
    }
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def _balanced_error(counts: pd.DataFrame) -> pd.Series:
    """NaN where only one class was tested."""
    missed = counts["events_missed"] / counts["events"]
    return (missed + counts["false_alarms"] / counts["non_events_tested"]) / 2


def _errors(trials: pd.DataFrame) -> pd.DataFrame:
    keys = ["origin", *CONDITION_COLUMNS, "protocol"]
    done = trials[trials["problem"].isna()].sort_values(["method", "order"])
    rows = []
    for key, own in done.groupby(keys, sort=False):
        about = dict(zip(keys, key, strict=True))
        counts = own[TEST_COUNTS].astype(float)
        # These protocols' folds may well test one class only, so they are pooled.
        if about["protocol"] in (BLOCKED, LEAVE_ONE_OUT):
            counts = counts.sum().to_frame().T
        errors = _balanced_error(counts).dropna()
        if len(errors):
            rows.append(
                {
                    **about,
                    **own.iloc[0][["segments", "dimensions"]],
                    "leaky": about["protocol"] in LEAKY,
                    "folds": len(own) if len(counts) == 1 else len(errors),
                    "test_error": errors.mean(),
                    "test_error_sd": errors.std(),
                    "training_error": own["training_error"].mean(),
                    "training_error_sd": own["training_error"].std(),
                    # The first fit of a job also loads its code.
                    "cpu_s": own["cpu_s"].median(),
                    "parameters": own["parameters"].mode().iloc[0],
                }
            )
    return typed(rows, {"origin": "str"} | CONDITION_COLUMNS | _SCORE | _FIT)


def _in_order_of_signals(main: pd.DataFrame, segments: pd.DataFrame) -> pd.DataFrame:
    ranks = {signal: rank for rank, signal in enumerate(signals_in(segments))}
    # OLVQ1 has every fusion, in the paper's order.
    for name in main.loc[(main["signal_kind"] == FUSION) & (main["method"] == "OLVQ1"), "signal"]:
        ranks.setdefault(FusedSignal(FUSION, name), len(ranks))
    places = {}
    for row in main.itertuples():
        if (row.features, row.method) in BARS:
            rank = ranks.setdefault(FusedSignal(row.signal_kind, row.signal), len(ranks))
            places[row.Index] = rank, BARS.index((row.features, row.method))
    return main.loc[sorted(places, key=places.__getitem__)]


def _classifiers(main: pd.DataFrame) -> pd.DataFrame:
    fused = (main["signal_kind"] == FUSION) & (main["signal"] == ALL_SIGNALS)
    table = main[fused & (main["features"] == "PSD+DVV")]
    table = table.sort_values("method", key=lambda m: m.map(list(METHODS).index), kind="stable")
    unit_s = table.loc[table["method"] == "OLVQ1"].set_index("protocol")["cpu_s"]
    table = table.assign(
        detector=table["method"].map(lambda method: METHODS[method].detector).astype("str"),
        load=table["cpu_s"] / table["protocol"].map(unit_s).astype(float),
    )
    fit = ["training_error", "training_error_sd", "parameters", "cpu_s", "load"]
    return table[["origin", "method", "detector", *_SCORE, *fit]]


def _relevances(relevances: pd.DataFrame, segments: pd.DataFrame) -> pd.DataFrame:
    titles = {sets[0]: title for title, sets in FEATURES.items() if len(sets) == 1}
    names = [name for own in signals_in(segments).values() for name in own]
    rows = []
    for (origin, method), own in relevances.groupby(["origin", "method"]):
        folds = own.pivot(index="column", columns="fold", values="relevance").reindex(names)
        for name, mean, sd in zip(names, folds.mean(axis=1), folds.std(axis=1), strict=True):
            features, feature = titles[name.partition("/")[0]], name.rpartition("/")[2]
            rows.append((origin, method, *FusedSignal.of(name), features, feature, mean, sd))
    types = {
        **dict.fromkeys(
            ("origin", "method", "signal_kind", "signal", "features", "feature"), "str"
        ),
        **dict.fromkeys(("relevance", "relevance_sd"), "float64"),
    }
    return typed(pd.DataFrame(rows, columns=list(types)), types)


def _nonlinearity(tests: pd.DataFrame) -> pd.DataFrame:
    tests = tests.assign(
        segment=pd.Series(np.where(tests["label"] == 1, "event", "non-event"), dtype="str"),
        # The features are stored in single precision.
        significant=tests["p"].round(6) <= _SIGNIFICANT,
    )
    grouped = tests.groupby(["origin", "signal_kind", "signal", "segment"])
    return grouped.agg(
        segments=("p", "size"),
        deviation=("deviation", "mean"),
        significant_share=("significant", "mean"),
    ).reset_index()


def left_out(inputs: dict[str, pd.DataFrame], origin: str) -> pd.DataFrame:
    """A note without a subject holds for the whole data set."""
    notes = [
        *_on_counts(inputs["counts"]),
        *_on_signals(inputs["segments"]),
        *_on_trials(inputs["trials"]),
    ]
    rows = [{"origin": origin, "subject": who, "note": note} for who, note in dict.fromkeys(notes)]
    return typed(rows, dict.fromkeys(("origin", "subject", "note"), "str"))


def _on_counts(counts: pd.DataFrame) -> Iterator[tuple[str | None, str]]:
    for row in counts.itertuples():
        if not row.events:
            yield row.subject, "No events, so no segments."
        elif row.events == row.events_cut_off + row.events_with_artifact:
            yield row.subject, "Every event's segment has an artifact or is cut off."
        elif not row.pairs:
            yield row.subject, f"No usable non-event of kind {row.non_events}."
    # Each subject's first row is for the study's own kinds of non-event.
    total = counts.drop_duplicates("subject").sum(numeric_only=True)
    usable = total["events"] - total["events_cut_off"] - total["events_with_artifact"]
    if usable > total["pairs"]:
        yield (
            None,
            f"Non-events ran out, so {usable - total['pairs']} of {usable} usable events are left "
            "out. A shorter length_s or more kinds under non_events would give more.",
        )
    if 0 < total["pairs"] < _FEW_PAIRS:
        yield None, f"With only {2 * total['pairs']} segments, all errors are very uncertain."


def _on_signals(segments: pd.DataFrame) -> Iterator[tuple[str | None, str]]:
    if segments.empty:
        return
    signals = signals_in(segments)
    for source, kinds in _SOURCES.items():
        if not any(signal.kind in kinds for signal in signals):
            yield None, f"The data have no {source}, so its signals and fusions are absent."
    for subject, own in segments.groupby("subject", sort=False):
        present = signals_in(own)
        if absent := [signal.name for signal in signals if signal not in present]:
            consequence = "Left out of their own bars. In fusions, the training mean stands in."
            yield subject, f"No usable {', '.join(absent)}. {consequence}"


def _on_trials(trials: pd.DataFrame) -> Iterator[tuple[str | None, str]]:
    if (trials["protocol"] == BLOCKED).any():
        yield (
            None,
            "Where only one subject has segments, five blocks of time are held out in turn "
            "instead. That says nothing about other people.",
        )
    for (protocol, problem), failed in trials.groupby(["protocol", "problem"]):
        tried = (trials["protocol"] == protocol).sum()
        title = PROTOCOL_TITLES[protocol]
        yield None, f"{title}: {len(failed)} of {tried} fits were left out, because {problem}."


def golz_claims(trials: pd.DataFrame) -> Iterator[Claim]:
    """`trials` has each one's balanced `error`."""
    trials, claim = trials.assign(score=1 - trials["error"]), partial(Claim, shares_training=True)
    main = trials[(trials["experiment"] == "main") & (trials["protocol"] == LEAVE_SUBJECT_OUT)]
    olvq1 = main[main["method"] == "OLVQ1"]
    fused = main[(main["signal_kind"] == FUSION) & (main["signal"] == ALL_SIGNALS)]
    by_signal = olvq1[olvq1["features"] == "PSD+DVV"]
    singles = by_signal.loc[by_signal["signal_kind"] != FUSION, "signal"].unique()
    by_features, by_method = (
        fused[fused["method"] == "OLVQ1"],
        fused[fused["features"] == "PSD+DVV"],
    )
    others = [method for method in METHODS if method != _BEST]

    def at_chance(method: str) -> str | None:
        scores = by_method[by_method["method"] == method].groupby("subject")["score"].mean()
        return unless_above_majority(scores - 0.5, f"{method} on all signals", shares_training=True)

    yield claim(
        "Fusing all signals beats single ones",
        "Error of OLVQ1, the best single signal less all signals",
        _lead_over_the_best(by_signal, "signal", singles, ALL_SIGNALS),
        at_chance("OLVQ1"),
    )
    yield claim(
        "PSD beats DVV",
        "Error of OLVQ1 on all signals, DVV less PSD",
        paired(by_features, "score", "features", ["PSD"], ["DVV"], chance=0.5),
        at_chance("OLVQ1"),
    )
    yield claim(
        "DVV adds to PSD",
        "Error of OLVQ1 on all signals, PSD less both",
        paired(by_features, "score", "features", ["PSD+DVV"], ["PSD"], chance=0.5),
        at_chance("OLVQ1"),
    )
    yield claim(
        "Weighting features by a genetic algorithm helps",
        "Error on all signals, OLVQ1 less OLVQ1+GA",
        paired(by_method, "score", "method", ["OLVQ1+GA"], ["OLVQ1"], chance=0.5),
        at_chance("OLVQ1+GA"),
        needs="scores for olvq1-ga",
    )
    yield claim(
        "The RBF SVM beats the other classifiers",
        "Error on all signals, the best of the others less the RBF SVM",
        _lead_over_the_best(by_method, "method", others, _BEST),
        at_chance(_BEST),
        needs="scores for svm",
    )


def _lead_over_the_best(
    trials: pd.DataFrame, by: str, rivals: Iterable[str], own: str
) -> pd.Series:
    """Each subject's rival is the best on the other subjects, so that luck does not choose it."""
    errors = trials.groupby(["subject", by])["error"].mean().unstack()
    theirs = errors.reindex(columns=list(rivals))
    elsewhere = (theirs.sum() - theirs) / (theirs.count() - 1)
    rival = elsewhere.dropna(how="all").idxmin(axis=1) if elsewhere.notna().any(axis=None) else {}
    met = pd.Series({subject: theirs.loc[subject, name] for subject, name in rival.items()})
    return lead_over(1 - errors.reindex(columns=[own])[own], 1 - met.astype(float), chance=0.5)


def section(
    key: str, frames: dict[str, pd.DataFrame], study: Settings, dataset: Options
) -> Options:
    origin = dataset["options"]["origin"]
    counts = frames["segment_counts"].drop_duplicates("subject")
    strongest = frames["relevances"].sort_values(["method", "relevance"], ascending=[True, False])
    shown = frames | {"relevances": strongest.groupby("method").head(_RELEVANCES_SHOWN)}
    remarks = {"relevances": f" These are each method's {_RELEVANCES_SHOWN} highest."}
    return {
        "left_out": notes_by_subject(shown.pop("left_out"), dataset["subjects"]),
        "totals": counts.sum(numeric_only=True).to_dict(),
        "subjects_used": int((counts["pairs"] > 0).sum()),
        "summary": _side_by_side(frames["classifiers"], origin),
        "tables": {
            name: Table.of(_readable(frame), caption_of(key, name, origin) + remarks.get(name, ""))
            for name, frame in shown.items()
            if len(frame)
        },
    }


def _readable(frame: pd.DataFrame) -> pd.DataFrame:
    shown = frame.drop(columns=["leaky"], errors="ignore")
    shown = shown.replace({"protocol": PROTOCOL_TITLES})
    for name in {"offset_s", "length_s"} & set(shown):
        shown[name] = shown[name].map("{:g}".format)
    return readable(shown, {name: _heading(name) for name in shown if not name.startswith("ci_")})


def _heading(column: str) -> str:
    words = column.replace("_", " ").capitalize().replace("Cpu", "CPU").replace("Non e", "Non-e")
    return words.replace(" sd", " SD").removesuffix(" s") + " (s)" * column.endswith("_s")


def _percent(rows: pd.DataFrame, name: str) -> pd.Series:
    means, sds = 100 * rows[name], 100 * rows[f"{name}_sd"]
    return means.map("{:.1f}".format) + sds.map(lambda sd: "" if pd.isna(sd) else f" ± {sd:.1f}")


def _side_by_side(classifiers: pd.DataFrame, origin: str) -> Table | None:
    by_protocol = {key: rows.set_index("method") for key, rows in classifiers.groupby("protocol")}
    if HOLD_OUT not in by_protocol:
        return None
    held_out = by_protocol[HOLD_OUT]
    numbers = {
        "Training": _percent(held_out, "training_error"),
        **{
            title: _percent(by_protocol[key], "test_error")
            for key, title in PROTOCOL_TITLES.items()
            if key in by_protocol
        },
        "CPU time (s)": held_out["cpu_s"].map("{:.2f}".format),
        "Load": held_out["load"].map("{:.1f}".format),
    }
    table = pd.DataFrame(
        {"Commonest parameters": held_out["parameters"], **numbers}, held_out.index
    )
    caption = (
        caption_of("golz", "classifiers", origin) + " Balanced errors in percent, with their SD."
    )
    return Table.of(table.reset_index(names="Method"), caption, numeric=list(numbers))
