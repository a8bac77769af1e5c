# SHIM
from vigilflow.io.dejitter import SampleCounter as Counted
from vigilflow.io.channel_names import is_counter_name as is_counter_name
from vigilflow.io.dejitter import read_counter as counted
