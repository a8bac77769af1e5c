# SHIM
from vigilflow.io.formats.edf import SignalHeader as SignalHeader
from vigilflow.io.formats.edf import EdfHeader as Header
from vigilflow.io.formats.edf import read_edf_header as read_header
