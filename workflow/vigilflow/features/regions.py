# SHIM
# ruff: noqa
from vigilflow.features.modalities import region_of as region_of
