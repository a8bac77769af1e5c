# SHIM
from vigilflow.studies.outputs import study_section as study_section
