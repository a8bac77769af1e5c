# SHIM
from vigilflow.io.dejitter import TOLERATED_ERROR_S as TOLERATED_ERROR_S
from vigilflow.io.dejitter import MOST_DRIFT as MOST_DRIFT
from vigilflow.io.dejitter import RATE_TOLERANCE as RATE_TOLERANCE
from vigilflow.io.dejitter import SHORT_STEP as SHORT_STEP
from vigilflow.io.dejitter import ClockEvidence as Evidence
from vigilflow.io.dejitter import Placement as Placed
from vigilflow.io.dejitter import ClockResetError as ClockResetError
from vigilflow.io.dejitter import long_run_step as long_run_step
from vigilflow.io.dejitter import estimate_step as rough_step
from vigilflow.io.dejitter import place_rows as place
