# SHIM
# ruff: noqa
from vigilflow.detectors.lvq import Schedule as Schedule
from vigilflow.detectors.lvq import train_grlvq as train_grlvq
from vigilflow.detectors.lvq import train_olvq1 as train_olvq1
