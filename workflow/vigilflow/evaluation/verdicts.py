# SHIM
from vigilflow.evaluation.statistics import EQUAL as EQUAL
from vigilflow.evaluation.statistics import FEWEST_SUBJECTS as FEWEST_SUBJECTS
from vigilflow.evaluation.statistics import MARGINS as MARGINS
from vigilflow.evaluation.statistics import UNDECIDED as UNDECIDED
from vigilflow.evaluation.statistics import BETTER as BETTER
from vigilflow.evaluation.statistics import WORSE as WORSE
from vigilflow.evaluation.statistics import reversed_verdict as reversed_verdict
from vigilflow.evaluation.metrics import ACCURACY as ACCURACY
from vigilflow.evaluation.metrics import AUROC as AUROC
from vigilflow.evaluation.metrics import RHO as RHO
