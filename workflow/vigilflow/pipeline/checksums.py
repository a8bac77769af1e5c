# SHIM
# ruff: noqa
from vigilflow.pipeline.jobs import checksum_table as checksums
