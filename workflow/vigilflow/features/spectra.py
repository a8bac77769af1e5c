# SHIM
from vigilflow.features.traces import segment_spectra as segment_spectra
