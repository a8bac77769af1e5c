# SHIM
from vigilflow.monitor.streaming import LiveFeatures as LiveFeatures
