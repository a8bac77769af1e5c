"""Lists the columns and types of the comparison's tables. docs/outputs.md explains them."""

from typing import Any

# One row of such a table, by column. A column that it lacks becomes null.
TableRow = dict[str, Any]

RUN = {
    "dataset": "str",
    "origin": "str",
    "detector": "str",
    "protocol": "str",
    "training_ratio": "float64",
    "trained_on": "str",
}
POINT = {"distribution": "str", "mixtures": "Int64", "states": "Int64"}
FOLD = {"subject": "str", "fold": "int64"}
EPOCH = {
    "recording": "str",
    "time_s": "float64",
    "reference": "float64",
    "label": "Int64",
    "score": "float64",
    "predicted": "int64",
    "estimate": "float64",
    "score_at_base_rate": "float64",
}
# Of the tested subject, under a protocol that calibrates.
CALIBRATION = {"calibrated_on": "str", "calibration_alert_share": "float64"}

PREDICTIONS = RUN | FOLD | EPOCH | POINT
_FIT = {
    "gap_s": "float64",
    "training_epochs": "int64",
    "test_epochs": "int64",
    "validation_loss": "float64",
    "problem": "str",
}
FOLDS = RUN | FOLD | POINT | _FIT | CALIBRATION
TIMES = RUN | FOLD | POINT | {"fit_time_s": "float64"}
FIT_TIMES = RUN | {"fits": "int64", "fit_time_s": "float64"}
SCORES = RUN | {"subject": "str"} | POINT | {"metric": "str", "value": "float64"}
NOTES = RUN | {"subject": "str", "note": "str"}
INTERVAL = {"ci_low": "float64", "ci_high": "float64", "subjects": "int64"}
LEADERBOARD = RUN | {"metric": "str", "pooled": "bool", "value": "float64"} | INTERVAL
SUBJECTS_NEEDED = {"subjects_needed": "Int64", "subjects_needed_for": "str"}
STANDING = {
    "leaky": "bool",
    "rank": "float64",
    "tied_with_best": "boolean",
    "beats_elapsed_time": "boolean",
    "problem": "str",
    "primary_metric": "str",
    "verdict": "str",
    "verdict_against": "str",
    "subjects_needed": "Int64",
    "subjects_above_chance": "Int64",
    "subjects_tested": "Int64",
    "subjects_needed_for": "str",
    "beats_chance": "boolean",
    "p_against_chance": "float64",
    "p_against_elapsed_time": "float64",
}
# The detectors that have these in common are ranked together.
CONTEST = {name: kind for name, kind in RUN.items() if name != "detector"}
PAIRED_TESTS = CONTEST | {
    "detector": "str",
    "other": "str",
    "pooled": "bool",
    "difference": "float64",
    **INTERVAL,
    "p": "float64",
    "p_holm": "float64",
    "significant": "bool",
    "primary_metric": "str",
    **{f"primary_{name}": "float64" for name in ("difference", "ci_low", "ci_high")},
    "primary_subjects": "Int64",
    "primary_p": "float64",
    "p_max_t": "float64",
    "verdict": "str",
    **SUBJECTS_NEEDED,
}
# The contests that have these in common are taken together.
ACROSS = {"origin": "str", "protocol": "str", "training_ratio": "float64"}
META_ANALYSIS = ACROSS | {
    **dict.fromkeys(("detector", "other", "dataset"), "str"),
    "effect": "float64",
    **INTERVAL,
    "p": "float64",
    "p_max_t": "float64",
    "significant": "boolean",
}
VARIANT_TESTS = ACROSS | {
    **dict.fromkeys(("detector", "dataset", "other_dataset", "metric"), "str"),
    "pooled": "bool",
    "difference": "float64",
    **INTERVAL,
    "p": "float64",
    "p_max_t": "float64",
    "verdict": "str",
    **SUBJECTS_NEEDED,
}
RECORDING_SCORES = RUN | {
    "subject": "str",
    "recording": "str",
    "epochs": "int64",
    "label": "Int64",
    "predicted": "int64",
    **dict.fromkeys(("score", "pearson_r", "rmse"), "float64"),
}
PUBLISHED = RUN | {
    "measure": "str",
    "value": "float64",
    "published": "float64",
    "source": "str",
    "note": "str",
}
MEAN_RANKS = ACROSS | {"detector": "str", "mean_rank": "float64", "datasets": "int64"}
