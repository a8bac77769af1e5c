# SHIM
from vigilflow.io.markers import attach_bad_spans as with_bad_spans
from vigilflow.io.markers import mask_bad_spans as without_bad_spans
from vigilflow.io.markers import describe_bad_spans as told_of_bad_spans
