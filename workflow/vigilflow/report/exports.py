# SHIM
from vigilflow.report.tables import write_csv as write_csv
from vigilflow.report.tables import write_latex as write_latex
