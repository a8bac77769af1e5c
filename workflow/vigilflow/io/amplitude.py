# SHIM
from vigilflow.io.units import microvolt_scales as microvolt_scales
