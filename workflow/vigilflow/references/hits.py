# SHIM
# ruff: noqa
from vigilflow.references.labels import count_hits as count_hits
