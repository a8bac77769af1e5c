# SHIM
from vigilflow.io import is_raw as is_raw
from vigilflow.io import is_frame as is_frame
from vigilflow.io import as_file as as_file
from vigilflow.io import files_behind as files_behind
