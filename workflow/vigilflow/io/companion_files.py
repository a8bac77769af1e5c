# SHIM
from vigilflow.io.input_files import inherited as inherited
