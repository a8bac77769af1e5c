# SHIM
# ruff: noqa
from vigilflow.detectors.lvq import Evolution as Evolution
from vigilflow.detectors.lvq import evolve_relevances as evolve_relevances
