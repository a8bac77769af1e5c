# SHIM
from vigilflow.evaluation.leaderboard import beside_published as beside_published
