# SHIM
from vigilflow.datasets.simulator import heartbeat_uv as heartbeat_uv
from vigilflow.datasets.simulator import record_eeg as record_eeg
