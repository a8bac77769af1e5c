# SHIM
# ruff: noqa
from vigilflow.hmm.storage import write_atomically as write_atomically
