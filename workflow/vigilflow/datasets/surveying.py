# SHIM
from vigilflow.datasets.folder_scan import scan_folder as survey
