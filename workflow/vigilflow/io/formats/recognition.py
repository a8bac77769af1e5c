# SHIM
from vigilflow.io.input_files import FOLDER_SUFFIXES as FOLDER_SUFFIXES
from vigilflow.io.input_files import is_physio as is_physio
