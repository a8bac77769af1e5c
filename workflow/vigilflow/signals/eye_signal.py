# SHIM
from vigilflow.signals.streams import find_eye_signal as find_eye_signal
from vigilflow.signals.streams import require_eye_signal as require_eye_signal
from vigilflow.signals.streams import shows_blinks as shows_blinks
