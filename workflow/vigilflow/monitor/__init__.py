"""A trained detector at work: `training` makes a `Model`, and a `Monitor` follows a recording.

The command line imports this module at each start, so it imports nothing heavy.
"""

from vigilflow.core.errors import InputError, suggest
from vigilflow.detectors import DETECTORS

# A model file chooses among these, and can name nothing else to import.
DEPLOYABLE = tuple(DETECTORS)
# The others learn from labels, which a new person does not have.
ADAPTABLE = ("ghmm", "shmm")
FALSE_ALARMS_PER_HOUR = 2.0
MEMORY_S = 600.0
# A source that begins like this is a stream of Lab Streaming Layer.
LSL_PREFIX = "lsl:"


def require_deployable(detector: str, where: str) -> None:
    if detector not in DEPLOYABLE:
        raise InputError(
            f"{where}: the detector '{detector}' cannot follow a recording. "
            + suggest(detector, DEPLOYABLE)
        )
