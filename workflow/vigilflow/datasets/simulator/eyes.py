# SHIM
from vigilflow.datasets.simulator.drivers import draw_blinks
from vigilflow.datasets.simulator.drivers import lid_closure as closure
