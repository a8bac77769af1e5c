"""Rosipal et al.: a hierarchical Gaussian mixture. docs/rosipal.md maps it to these outputs."""

from itertools import combinations

from vigilflow.config import Options
from vigilflow.datasets import Dataset
from vigilflow.studies import require_labels

TITLE = "Rosipal's hierarchical mixture"
LAYOUT = "experiments"
SUMMARY = (
    "A Gaussian mixture for each extreme of the reference gives every segment a probability of "
    "drowsiness. The slides draw training segments at random from all subjects, which leaks, so "
    "all but the sensitivity is also given with subjects left out. Study B's smoothing looks ahead."
)
TABLES = {
    "electrodes": "Study A: classification of the extremes, by electrodes and mixture sizes.",
    "confusion": "Study A: each true class's share in each predicted one, in percent.",
    "correlation_summary": "Study B: rank correlations with the reference, over subjects.",
    "correlations": "Study B: each subject's rank correlation of the smoothed curves.",
    "sensitivity": "Study B: the same for other training samples, and for other starts of EM.",
    "histogram": "Study A: the histogram of the reference.",
    "curves": "Study B: the smoothed curves of the best, median and worst subject.",
}
SPLITS = ("shuffled", "leave-subject-out")
# The columns that tell study A's models apart.
MODEL = {
    "electrodes": "str",
    **dict.fromkeys(("channels", "alert_components", "drowsy_components"), "int64"),
    "split": "str",
}


def check(options: Options, dataset: Dataset, where: str) -> None:
    require_labels(dataset, where)


def epoch_options(dataset: Options) -> Options:
    return {"dataset": {"features": ["ar"]}}


def parts(options: Options, subjects: list[str]) -> dict[str, Options]:
    """A job for each set of electrodes, by their places in the list, and one for study B."""
    places = range(len(options["electrodes"]))
    sets = [list(own) for size in reversed(places) for own in combinations(places, size + 1)]
    study_a = {
        f"a-{'-'.join(map(str, own))}": {"places": own, "subjects": subjects} for own in sets
    }
    return study_a | {"b": {"subjects": subjects}}
