# SHIM
from vigilflow.monitor.streaming import calibrate_on as calibrate_on
from vigilflow.monitor.streaming import play as play
