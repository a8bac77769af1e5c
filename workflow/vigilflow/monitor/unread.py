# SHIM
from vigilflow.monitor.watches import warn_of_flags as warn_of_flags
