# SHIM
from vigilflow.io.units import SECONDS_PER_UNIT as SECONDS_PER_UNIT
from vigilflow.io.units import standard_time_unit as standard_time_unit
from vigilflow.io.units import time_unit_in as time_unit_in
