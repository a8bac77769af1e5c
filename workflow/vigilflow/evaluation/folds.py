# SHIM
from vigilflow.evaluation.protocols import Design as Design
from vigilflow.evaluation.protocols import EpochIndex as EpochIndex
from vigilflow.evaluation.protocols import Fold as Fold
from vigilflow.evaluation.protocols import random_holdouts as random_holdouts
from vigilflow.evaluation.protocols import shuffled_kfold as shuffled_kfold
from vigilflow.evaluation.protocols import shuffled_sequences as shuffled_sequences
from vigilflow.evaluation.protocols import cut_in_time as cut_in_time
