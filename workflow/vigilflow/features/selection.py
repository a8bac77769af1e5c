# SHIM
from vigilflow.features.modalities import DEVICES as DEVICES
from vigilflow.features.modalities import normalise_name as normalise_name
from vigilflow.features.modalities import select_features as select_features
