# SHIM
from vigilflow.io.clocks import seconds_of_text as seconds_of_text
