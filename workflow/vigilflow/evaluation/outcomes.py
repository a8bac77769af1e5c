# SHIM
from vigilflow.evaluation.metrics import match_episodes as match_episodes
from vigilflow.evaluation.metrics import Outcomes as Outcomes
from vigilflow.evaluation.metrics import EARLY_WARNING_S as EARLY_WARNING_S
