# SHIM
from vigilflow.report.page import quality_sections as quality_sections
