# SHIM
from vigilflow.datasets.simulator.devices import heartbeat_uv as ecg_of
