"""The report's section on the thesis."""

import pandas as pd

from vigilflow.config import Options
from vigilflow.core.naming import mark_if_simulated
from vigilflow.report.parts import Table, notes_by_subject, readable
from vigilflow.studies import caption_of
from vigilflow.studies.thesis import MODEL_NAMES, Settings
from vigilflow.studies.thesis.tables import usual_states

_HEADINGS = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "mean_aic": "Mean AIC",
    "mean_aicc": "Mean AICc",
    "mean_bic": "Mean BIC",
    "log_likelihood": "Log-likelihood",
    "mean_log_likelihood": "Mean log-likelihood",
    "lowest_dof": "Lowest ν",
    "distribution": "Model",
    "kds_spearman": "ρ with KDS",
    "perclos_spearman": "ρ with PERCLOS",
    "reference_spearman": "ρ with the reference",
    "hit_share": "Hits in the drowsiest state",
    "chance_share": "By chance",
    "hit_p": "p",
    "cpu_s": "CPU time (s)",
}
_DIGITS = {"blink_counts": 1, "distributions": 2, "information_criteria": 1, "discrete_criteria": 1}
_VARIANTS = {
    "thesis": "All features",
    "eog-order": "All features, ordered as in figure 10.1 (often reversed)",
    "discrete": "Quantised features",
    "outlook": "Eye features and KDS",
}


def section(
    name: str, frames: dict[str, pd.DataFrame], study: Settings, dataset: Options
) -> Options:
    origin = dataset["options"]["origin"]
    return {
        "left_out": notes_by_subject(frames.pop("left_out"), dataset["subjects"]),
        "summary": _summary(frames["agreement"], frames["outlook"], study, origin),
        "tables": {
            table: Table.of(
                _readable(frame), caption_of(name, table, origin), _DIGITS.get(table, 3)
            )
            for table, frame in frames.items()
            if len(frame)
        },
    }


def _readable(frame: pd.DataFrame) -> pd.DataFrame:
    shown = frame.drop(columns=["decoding", "model"], errors="ignore")
    shown = shown.replace({"distribution": MODEL_NAMES})
    if "warning" in shown:
        # The full text is long, and is in the table's file.
        shown["warning"] = shown["warning"].astype("str").str.replace(r"(?s)\. .*", ".", regex=True)
    return readable(shown, _HEADINGS)


def _summary(
    agreement: pd.DataFrame, outlook: pd.DataFrame, study: Settings, origin: str
) -> Table | None:
    states = usual_states(study)
    rows = pd.concat([agreement, outlook.assign(variant="outlook")])
    least_mixed = (rows["mixtures"] == min(study.mixtures)) | (rows["variant"] == "discrete")
    rows = rows[(rows["states"] == states) & least_mixed]
    if rows.empty:
        return None
    # Chance is only comparable over the subjects who have hits.
    rows = rows.assign(chance_share=rows["chance_share"].where(rows["hits"] > 0))
    measures = [name for name in _HEADINGS if name.endswith(("_spearman", "_share"))]
    by_model = rows.groupby(["variant", "distribution", "ordered_by"])
    means = by_model[measures].mean().assign(subjects=by_model.size())
    present = [variant for variant in _VARIANTS if variant in set(rows["variant"])]
    means = means.loc[present].reset_index().replace({"variant": _VARIANTS})
    caption = f"Agreement of the {states}-state models, as means over subjects."
    return Table.of(_readable(means), mark_if_simulated(caption, origin), 2)
