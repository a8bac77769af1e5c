"""Converts times, voltages, the pupil and a car's channels to the units that features use."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vigilflow.io.channel_names import spaced

# The unit that features use. A channel that states none is taken to be in it.
USUAL_UNITS = {
    **dict.fromkeys(("lane", "road-width"), "m"),
    **dict.fromkeys(("steering", "heading"), "deg"),
    "speed": "km/h",
    "pupil": "mm",
}
_METRE = "met(?:er|re)s?"
_METRES = {
    f"m|{_METRE}": 1.0,
    f"cm|centi{_METRE}": 0.01,
    f"mm|milli{_METRE}": 0.001,
    f"[uμ]m|micro{_METRE}|microns?": 1e-6,
    "ft|f(?:oo|ee)t": 0.3048,
    "in|inch(?:es)?": 0.0254,
    "yd|yards?": 0.9144,
}
# A bare "grad" is left out: it is a degree in German, and a 400th of a turn in English.
_DEGREES = {"deg|degs|degrees?|°|o": 1.0, "rads?|radians?": 180 / math.pi, "mrad": 0.18 / math.pi}
_KM_PER_H = {
    f"km/?hr?|kph|kmph|kmh-1|kilo{_METRE}(?:/|per)hour": 1.0,
    f"m/?s(?:ec)?|mps|ms-1|{_METRE}(?:/|per)sec(?:ond)?": 3.6,
    "mph|mi/h|miles(?:/|per)hour": 1.609344,
    "ft/s|feet(?:/|per)second": 1.09728,
}
# A camera's own numbers have no length, so they stay as they are.
_MILLIMETRES = {spelling: 1000 * metres for spelling, metres in _METRES.items()} | {
    "px|pixels?|au|arb(?:itrary)?(?:units?)?|": 1.0
}
_FACTORS = {"m": _METRES, "deg": _DEGREES, "km/h": _KM_PER_H, "mm": _MILLIMETRES}
_AREA = re.compile(r"(?:sq(?:uare)?(.+)|(.*[a-z])(?:\^|\*\*)?2|(.*)area)")
# In a name, these stand for a unit that cannot be converted.
_RELATIVE = re.compile(r"%|pct|percent|norm|normali[sz]ed")
KNOWN_UNITS = re.compile(
    "|".join(f"(?:{spelling})" for table in _FACTORS.values() for spelling in table), re.IGNORECASE
)


class Conversion(NamedTuple):
    """How a channel's unit becomes the usual one of its kind."""

    # As the channel states it, or as its name has it. Empty if neither does.
    unit: str
    # To the usual unit, or None if the unit is unknown.
    factor: float | None
    is_area: bool


@lru_cache(maxsize=1024)
def conversion_of(kind: str, name: str, unit: str) -> Conversion:
    """Return how a channel becomes its kind's usual unit.

    Without a unit, a word of the name may be one, as in `SteeringAngleRad` or `pupil_um_left`.
    """
    if unit:
        return _conversion_from(kind, unit)
    words = re.findall(r"[\w^°%]+", spaced(name))[1:]
    # Before the name's end, these are ordinary words.
    words = [word for word in words[:-1] if word not in ("in", "o")] + words[-1:]
    for word in reversed(words):
        conversion = _conversion_from(kind, word)
        is_unit = conversion.factor or (_RELATIVE.fullmatch(word) and kind != "pupil")
        if is_unit and word not in ("area", "diameter"):
            return conversion
    return Conversion("", 1.0, False)


def _conversion_from(kind: str, unit: str) -> Conversion:
    """Return the conversion from a unit as somebody wrote it."""
    written = unicodedata.normalize("NFKC", unit).casefold().replace("−", "-")
    written = re.sub(r"[\s_.()\[\]]", "", written).removesuffix("diameter")
    if area := kind == "pupil" and _AREA.fullmatch(written):
        written = "".join(area.groups(""))
    factors = _FACTORS[USUAL_UNITS[kind]].items()
    factor = next((factor for spelling, factor in factors if re.fullmatch(spelling, written)), None)
    return Conversion(unit, factor, bool(area))


def in_usual_unit(values: np.ndarray, kind: str, name: str, unit: str) -> np.ndarray:
    """Convert a channel's values. A pupil's area or radius becomes its diameter."""
    conversion, words = conversion_of(kind, name, unit), name.lower()
    if kind == "pupil" and (conversion.is_area or ("area" in words and "dia" not in words)):
        values = 2 * np.sqrt(np.maximum(values, 0) / np.pi)
    elif kind == "pupil" and "radius" in words:
        values = 2 * values
    return values * (conversion.factor or 1.0)


