"""A config's keys, words and numbers as they were meant, whatever their case or decimal mark."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from vigilflow.config import Options
from vigilflow.config.schema import config_rule
from vigilflow.datasets import KINDS
from vigilflow.detectors import DETECTORS
from vigilflow.errors import InputError
from vigilflow.evaluation import PROTOCOLS
from vigilflow.features import FEATURE_SETS
from vigilflow.readers.channel_names import KINDS as CHANNEL_KINDS
from vigilflow.readers.text import parse_number
from vigilflow.references import REFERENCES

# The words that the schema leaves to a registry, by place. * is a name of the user's.
_WORDS: dict[str, Iterable[str]] = {
    "datasets.*.kind": KINDS,
    "datasets.*.features": [*FEATURE_SETS, "table"],
    "datasets.*.channels.*": CHANNEL_KINDS,
    "datasets.*.reference": REFERENCES,
    "datasets.*.reference.kind": REFERENCES,
    "compare.detectors": DETECTORS,
    "compare.protocols": PROTOCOLS,
}
# 1,500 could be a thousand and a half, and 007 a name.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}|0[0-9]+")


def respelt(value: Any, rule: Options | None = None, place: str = "") -> Any:
    rule = config_rule(rule)
    if isinstance(value, list):
        return [respelt(item, rule.get("items", {}), place) for item in value]
    if isinstance(value, dict):
        return _mapping(value, rule, place)
    if not isinstance(value, str):
        return value
    types = rule.get("type", ())
    if "string" not in types and ("number" in types or "integer" in types):
        number = None if _AMBIGUOUS.fullmatch(value.strip()) else parse_number(value.strip())
        return value if number is None else number
    # A sheet's names are composed too, and on macOS a copied ü is two characters.
    if place == "datasets.*.subjects":
        return unicodedata.normalize("NFC", value).strip()
    return _as_one_of(value, rule.get("enum") or _WORDS.get(place, ()))


def _mapping(given: Options, rule: Options, place: str) -> Options:
    known, result = rule.get("properties", {}), {}
    for written, value in given.items():
        key = _as_one_of(written, known)
        if key in result:
            raise InputError(f"'{key}' is given twice, once as '{written}'. Keep one.")
        inner = known.get(key) or rule.get("additionalProperties")
        name = key if key in known else "*"
        result[key] = respelt(
            value, inner if isinstance(inner, dict) else {}, f"{place}.{name}".lstrip(".")
        )
    return result


def _as_one_of(written: Any, words: Iterable[Any]) -> Any:
    plain = str(written).strip().casefold()
    return next((w for w in words if isinstance(w, str) and w.casefold() == plain), written)
