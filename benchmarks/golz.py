"""Times DVV and LVQ at the size of Golz et al. 2007, and shows what they find in planted data."""

import os
import time
from functools import partial

import numpy as np

from benchmarks.timing import best_times, duration, print_header, print_row
from tests.detectors.lvq.planted import planted
from tests.features.series import autoregressive, henon
from vigilflow.detectors import DETECTORS
from vigilflow.detectors.interface import Sequences, Setup, Targets
from vigilflow.detectors.lvq import Evolution, Schedule, evolve_relevances, train_grlvq, train_olvq1
from vigilflow.features.dvv import delay_vector_variance, surrogate_test

CURVE = partial(delay_vector_variance, dimension=3, span=2, radii=35, min_neighbours=30)
SERIES = 100
PLANTINGS = 5
# How many features differ between the classes, of how many.
PLANTED = ((4, 20), (5, 50), (10, 345))


def time_methods() -> None:
    """Print the CPU times of DVV and LVQ, and what threads gain for the genetic algorithm."""
    rng = np.random.default_rng(0)
    signal, (inputs, labels) = autoregressive(1024, rng), planted(7146, 345, 30, 0.4)
    fused, _ = planted(7146, 870, 30, 0.4)

    def draw_schedule() -> Schedule:
        """Draw 500 prototypes and 10,000 training steps."""
        return Schedule.drawn(labels, 500, 10_000, rng)

    tasks = {
        "DVV of 1,024 samples": lambda: CURVE(signal),
        "Its test with 19 surrogates": lambda: surrogate_test(signal, CURVE, 19, rng),
        "OLVQ1: 7,146 segments, 345 features, 500 prototypes, 10,000 steps": lambda: train_olvq1(
            inputs, labels, draw_schedule(), 0.1
        ),
        "OLVQ1 with 870 features": lambda: train_olvq1(fused, labels, draw_schedule(), 0.1),
        "GRLVQ with 345 features": lambda: train_grlvq(inputs, labels, draw_schedule(), 1, 0.01),
    }
    for task in tasks.values():
        task()
    print_header("Task", "CPU time")
    for name, seconds in zip(tasks, best_times(list(tasks.values()), rounds=3)[0], strict=True):
        print_row([name, duration(seconds)])

    print()
    print_header("Threads for a generation of 16 at 345 features", "Elapsed", "CPU time")
    evolution = Evolution(1, 16, 1, 0.1, 500, 10_000, 0.1)
    for threads in sorted({1, min(os.cpu_count() or 1, 16)}):
        elapsed_s, cpu_s = time.perf_counter(), time.process_time()
        evolve_relevances(inputs, labels, evolution, np.random.default_rng(0), threads)
        elapsed_s, cpu_s = time.perf_counter() - elapsed_s, time.process_time() - cpu_s
        print_row([threads, duration(elapsed_s), duration(cpu_s)])


def print_surrogate_tests() -> None:
    """Print how often the surrogate test calls a chaotic and a linear series nonlinear."""
    rng = np.random.default_rng(0)
    print_header("Series of 1,024 samples", "Called nonlinear at p = 0.05", "Mean deviation")
    for name, series in ("Hénon", henon), ("AR(2)", autoregressive):
        deviations, p_values = np.transpose(
            [surrogate_test(series(1024, rng), CURVE, 19, rng) for _ in range(SERIES)]
        )
        print_row([name, f"{np.sum(p_values <= 0.05)} of {SERIES}", f"{deviations.mean():.3f}"])


def print_planted_relevances() -> None:
    """Print how well the learned relevances single out the features that were planted."""
    print_header("Detector", "Planted", "Share at the top", "Chance of outranking a noise feature")
    longer = {"ga": {"generations": 100, "population": 64, "holdouts": 1}}
    cases = [
        *((name, name, {}, size) for name in ("grlvq", "olvq1-ga") for size in PLANTED),
        ("olvq1-ga, 100 generations of 64", "olvq1-ga", longer, PLANTED[-1]),
    ]
    rows = np.arange(1000)
    for title, name, options, (informative, features) in cases:
        scores = []
        for seed in range(PLANTINGS):
            inputs, labels = planted(len(rows), features, informative, 1.0, seed)
            detector = DETECTORS[name](
                Setup({}, 2, 2, {}, "native", seed, sections={"classifiers": options})
            )
            targets = Targets(1.0 * labels, 1.0 * labels, rows * 5 // len(rows))
            detector.fit(Sequences(inputs, rows, np.array([len(rows)])), targets)
            weights = detector.relevances
            at_the_top = np.argsort(-weights)[:informative] < informative
            outranking = weights[:informative, None] > weights[informative:]
            scores.append((at_the_top.mean(), outranking.mean()))
        means = (f"{mean:.2f}" for mean in np.mean(scores, axis=0))
        print_row([title, f"{informative} of {features}", *means])


def main() -> None:
    """Print all tables."""
    for part in time_methods, print_surrogate_tests, print_planted_relevances:
        part()
        print()


if __name__ == "__main__":
    main()
