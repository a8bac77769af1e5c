# SHIM
# ruff: noqa
from vigilflow.detectors.hmms import fit_hmm as fit_hmm
from vigilflow.detectors.hmms import supported_dimensions as supported_dimensions
