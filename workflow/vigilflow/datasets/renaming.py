# SHIM
from vigilflow.datasets.loading import UNUSED as UNUSED
from vigilflow.datasets.loading import configured_names as configured_names
from vigilflow.datasets.loading import new_names_by_old as new_names_by_old
