# SHIM
from vigilflow.io.markers import trigger_events as trigger_events
from vigilflow.io.markers import merge_triggers as with_triggers
