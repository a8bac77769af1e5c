# SHIM
# ruff: noqa
from vigilflow.detectors.base import follow_each as follow_each
