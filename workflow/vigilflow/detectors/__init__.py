"""One module per detector, all with the interface in `interface.py`."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

from vigilflow.config import Options
from vigilflow.registry import Registry

MODEL_AXES = ("distribution", "mixtures", "states")


class Listed(NamedTuple):
    target: str
    # The axes of the grid that the detector uses, and those that it holds at one value.
    axes: tuple[str, ...] = ()
    fixed: tuple[tuple[str, Any], ...] = ()
    # The config's sections that only this detector reads, and whether it uses several threads.
    sections: tuple[str, ...] = ()
    threaded: bool = False


_CLASSIFIER = ("classifiers",)
_LISTED = {
    "ghmm": Listed("state_hmm:StateHMM", MODEL_AXES, (("distribution", "gaussian"),)),
    "shmm": Listed("state_hmm:StateHMM", MODEL_AXES, (("distribution", "student"),)),
    "class-hmm": Listed("class_hmm:ClassHMM", MODEL_AXES),
    "phmm": Listed("parallel_hmm:ParallelHMM", MODEL_AXES, sections=("phmm",)),
    "hgmm": Listed("hierarchical_gmm:HierarchicalGMM", sections=("hgmm",)),
    "olvq1": Listed("lvq:OLVQ1", sections=_CLASSIFIER),
    "grlvq": Listed("lvq:GRLVQ", sections=_CLASSIFIER),
    "olvq1-ga": Listed("lvq:GeneticOLVQ1", sections=_CLASSIFIER, threaded=True),
    "svm": Listed("svm:SupportVectorMachine", sections=_CLASSIFIER),
    "lda": Listed("lda:Discriminant", sections=_CLASSIFIER),
    "knn": Listed("knn:Neighbours", sections=_CLASSIFIER),
    "hybrid-hmm": Listed("hybrid.detector:HybridHMM"),
    "majority": Listed("majority:Majority"),
    "elapsed-time": Listed("logistic:ElapsedTime"),
    "logistic": Listed("logistic:Logistic"),
}
_IMPORTED = Listed("imported:ImportedClassifier", sections=(*_CLASSIFIER, "estimators"))


def is_import_path(detector: str) -> bool:
    return "." in detector


class _Detectors(Registry):
    """Beside ours, any scikit-learn classifier by its import path."""

    def check(self, name: str, where: str) -> None:
        if not is_import_path(name):
            super().check(name, where)

    def __getitem__(self, name: str) -> Any:
        if not is_import_path(name):
            return super().__getitem__(name)
        from vigilflow.detectors.imported import ImportedClassifier

        return partial(ImportedClassifier, import_path=name)


DETECTORS = _Detectors("detector", __name__, {name: item.target for name, item in _LISTED.items()})
TO_BEAT = "elapsed-time"
# These read no signal.
BLIND_BASELINES = ("majority", TO_BEAT)
BASELINES = (*BLIND_BASELINES, "logistic")


def listed_as(detector: str) -> Listed:
    return _IMPORTED if is_import_path(detector) else _LISTED[detector]


def sections_of(detector: str) -> tuple[str, ...]:
    return listed_as(detector).sections


def is_threaded(detector: str) -> bool:
    return listed_as(detector).threaded


def grid_points(detector: str, grid: Options) -> list[Options]:
    listed = listed_as(detector)
    values = {**grid, **{axis: [value] for axis, value in listed.fixed}}
    combinations = product(*(values[axis] for axis in listed.axes))
    return [dict(zip(listed.axes, combination, strict=True)) for combination in combinations]
