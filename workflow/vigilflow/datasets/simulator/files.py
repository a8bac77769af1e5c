# SHIM
from vigilflow.datasets.simulator import simulate_subject
