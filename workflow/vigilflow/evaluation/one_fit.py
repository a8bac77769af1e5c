# SHIM
from vigilflow.evaluation.fitting import Fitting as Fitting
from vigilflow.evaluation.fitting import fit_detector as fit_detector
from vigilflow.evaluation.fitting import gap_epochs as gap_epochs
from vigilflow.evaluation.fitting import predict_fold as predict_fold
from vigilflow.evaluation.fitting import setup_for as setup_for
