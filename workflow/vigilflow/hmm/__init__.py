"""Hidden Markov models with Gaussian, Student-t and categorical emissions. See docs/hmm.md."""

from vigilflow.hmm.diagnostics import ConvergenceWarning, HMMWarning, aic, aicc, bic
from vigilflow.hmm.model import HMM

__all__ = ["HMM", "ConvergenceWarning", "HMMWarning", "aic", "aicc", "bic"]
