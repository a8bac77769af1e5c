"""What a user should know of a model before trusting its warnings."""

from vigilflow.core.naming import format_count
from vigilflow.monitor.alarms import LAST_HOLDS_S
from vigilflow.monitor.model import Model, Policy

_NEAR_CHANCE_AUROC = 0.6


def describe(model: Model) -> list[str]:
    made, montage = model.provenance, model.montages[0]
    point = ", ".join(f"{axis} {value}" for axis, value in model.point.items())
    rates = " and ".join(f"{hz:g}" for hz in sorted({needed.rate_hz for needed in montage}))
    lines = [
        f"{model.detector_name}{f' ({point})' if point else ''}, trained on {made['dataset']} "
        f"({made['origin']}): {format_count(len(made['subjects']), 'subject')}, "
        f"{format_count(made['recordings'], 'recording')}, {made['epochs']:,} epochs of "
        f"{model.dataset['epoch_s']:g} s.",
        f"It reads {', '.join(needed.name for needed in montage)} at {rates} Hz.",
    ]
    if model.calibrates:
        lines.append(f"It calibrates on the first {model.dataset['calibration_s']:g} s.")
    lines.append(f"It warns {_achieved(model.frozen)}")
    if model.adapting:
        lines.append(f"With --adapt, it warns {_achieved(model.adapting)}")
    return lines


def _achieved(policy: Policy) -> str:
    rule, found = policy.rule, policy.held_out
    held = f" that holds for {rule.hold_s:g} s" if rule.hold_s else ""
    return (
        f"from a score of {rule.threshold:.4g}{held}. Holding out {found['across']}, that caught "
        f"{found['caught']} of {found['episodes']} episodes, with "
        f"{format_count(found['false_alarms'], 'false alarm')} in {found['alert_h']:.2g} alert hours."
    ) + (f" The scores had an AUROC of {found['auroc']:.2f}." if found.get("auroc") else "")


def doubts(model: Model, policy: Policy) -> list[str]:
    found, notes = policy.held_out, []
    if model.provenance["origin"] == "simulated":
        notes.append("The model was trained on simulated data, and says nothing about real people.")
    if (auroc := found.get("auroc")) is not None and auroc < _NEAR_CHANCE_AUROC:
        notes.append(
            f"The detector was no use on held-out data (AUROC {auroc:.2f}), so its forecast is "
            "little more than how common drowsiness was in training. Compare other detectors."
        )
    elif not any(policy.forecast[:-1]):
        notes.append("Higher scores foretold nothing in training, so the forecast is a constant.")
    if found.get("onsets") == 0:
        notes.append(
            "Nobody became drowsy within a training recording, so the forecast only tells how "
            "likely it is that they are drowsy now."
        )
    if not found["caught"]:
        notes.append(
            "The model's warning caught no episode in training, and may never sound. Train with "
            "more --false-alarms-per-hour, more data or another detector."
        )
    elif found.get("reached") is False:
        notes.append(
            "No score on the model's own training data reaches its threshold, so its warning may "
            "never sound. Train with more --false-alarms-per-hour, more data or another detector."
        )
    elif policy.rule.hold_s in LAST_HOLDS_S:
        notes.append(
            f"The warning comes only after {policy.rule.hold_s:g} s at its threshold, as "
            "any quicker rule gave too many false alarms. Try more data or another detector."
        )
    if found["allowed_per_hour"] * found["alert_h"] < 1:
        notes.append(
            f"The threshold rests on {60 * found['alert_h']:.0f} alert minutes, too few "
            f"to vouch for {found['allowed_per_hour']:g} false alarms per hour."
        )
    if found["across"] != "subjects":
        notes.append(
            "The threshold was set on the people that the model was trained on. "
            "Expect more false alarms on others."
        )
    return notes
