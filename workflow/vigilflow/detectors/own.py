# SHIM
# ruff: noqa
from vigilflow.detectors.adapters import OnSignals as OnSignals
