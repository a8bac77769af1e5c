# SHIM
from vigilflow.pipeline.plan import software_versions as software_versions
