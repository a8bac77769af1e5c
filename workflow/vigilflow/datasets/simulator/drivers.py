# SHIM
from vigilflow.datasets.simulator import Driver as Driver
from vigilflow.datasets.simulator import Drowsiness as Drowsiness
from vigilflow.datasets.simulator import draw_blinks as draw_blinks
from vigilflow.datasets.simulator import lid_closure as lid_closure
from vigilflow.datasets.simulator import shaped_noise as shaped_noise
