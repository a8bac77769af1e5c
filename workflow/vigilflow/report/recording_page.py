# SHIM
from vigilflow.report.views import write_view as write_view
