# SHIM
from vigilflow.datasets.simulator.devices import record_eeg
