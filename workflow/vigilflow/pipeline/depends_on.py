# SHIM
# ruff: noqa
from vigilflow.pipeline.provenance import imported_file as imported_file
from vigilflow.pipeline.provenance import locate_dependencies as located_dependencies
