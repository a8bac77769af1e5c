# SHIM
# ruff: noqa
from vigilflow.references.labels import column_of as column_of
from vigilflow.references.labels import mean_in_window as mean_in_window
