"""The units in which tables give times."""

import re

from vigilflow.io.channel_names import spaced, split_unit

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_TIME_SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("µs", "μs", "usec", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("mins", "minute", "minutes"), "min"),
}


def standard_time_unit(written: str) -> str:
    """Return the short spelling of a unit of time, such as `ms` for `Milliseconds`."""
    return _TIME_SPELLINGS.get(written.lower(), written.lower())


def time_unit_in(heading: str) -> str:
    """Return the unit in a heading such as `time [ms]` or `TimeMs`. It may be empty or unknown."""
    unit = split_unit(heading)[1]
    if unit:
        # Gazepoint puts the recording's date there.
        return "" if re.match("[0-9]{4}[-/]", unit) else standard_time_unit(unit)
    last_word = standard_time_unit(spaced(heading).rpartition(" ")[2])
    return last_word if last_word in SECONDS_PER_UNIT else ""
