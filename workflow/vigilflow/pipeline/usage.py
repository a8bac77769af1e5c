# SHIM
# ruff: noqa
from vigilflow.pipeline.jobs import read_usage as read_usage
