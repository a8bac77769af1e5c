"""The primary measure of each kind of reference, and what its test says of two detectors."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

from scipy.special import ndtri

from vigilflow.config import Options
from vigilflow.evaluation.statistics import ALPHA, Effect, Family, Score, corrected_p, effect_of

ACCURACY, AUROC, RHO = "balanced_accuracy", "auroc", "spearman_rho"
BETTER, WORSE, EQUAL, UNDECIDED = "better", "worse", "practically equal", "undecided"
# A smaller difference is of no practical use. Among even classes, ρ moves twice as far.
MARGINS = {ACCURACY: 0.05, AUROC: 0.05, RHO: 0.1}
# If all of fewer subjects agree, that still happens by chance more often than 1 in 20.
FEWEST_SUBJECTS = 6

_ALWAYS_CONTINUOUS = ("reaction-time", "error-rate", "kds", "perclos")
_POWER = 0.8


def is_continuous(reference: Options) -> bool:
    """A user's column or rating is, unless each of its classes is a single value."""
    has_ranges = any(low != high for low, high in reference["classes"])
    kind = reference["kind"]
    return kind in _ALWAYS_CONTINUOUS or (kind in ("column", "rating") and has_ranges)


def direction_of(reference: Options) -> int:
    """1 if the reference rises with drowsiness, and -1 if it falls."""
    first, last = (-math.inf if low is None else low for low, _ in reference["classes"][:2])
    return 1 if last >= first else -1


def lead_of(score: Score, rival: Score, inflation: float) -> Effect | None:
    """Return the lead over a rival. If they are below chance, it must be a lead over chance too.

    Cross-validation can push a useless detector far below chance: what a left-out subject has more
    of, the training part has less of. Beating that shows nothing.
    """
    lead, over_chance = (effect_of(score, less, inflation) for less in (rival, rival.at_chance()))
    if not lead or not over_chance:
        return lead
    if lead.value > over_chance.value:
        # A clock below chance has met conditions in both orders. Another may just be unlucky.
        return over_chance if rival.is_clock else min(over_chance, lead, key=lambda e: e.z)
    if rival.is_clock:
        # Shared training unsettles a clock only near chance, which the case above allows for. So
        # only the detector's own variance is inflated.
        variance = (lead.error**2 + (inflation - 1) * over_chance.error**2) / inflation
        return lead._replace(error=min(lead.error, math.sqrt(variance)))
    return lead


class Duel(NamedTuple):
    """Two scores on their shared subjects."""

    difference: Effect
    # Of the one that is ahead. This is what is tested.
    lead: Effect

    @classmethod
    def of(cls, first: Score, second: Score, inflation: float) -> Self | None:
        if (difference := effect_of(first, second, inflation)) is None:
            return None
        ahead, behind = (first, second) if difference.value >= 0 else (second, first)
        return cls(difference, lead_of(ahead, behind, inflation) or difference)

    @property
    def p(self) -> float:
        return self.lead.p if self.lead.value > 0 else 1.0

    def summary(self, prefix: str = "") -> Options:
        """Return the columns of a table. The interval leaves out 0 only if the lead does."""
        (low, high), least = self.difference.interval(), self.lead.interval()[0]
        low, high = (least, high) if self.difference.value >= 0 else (low, -least)
        row = {"difference": self.difference.value, "ci_low": low, "ci_high": high, "p": self.p}
        row["subjects"] = len(self.difference.subjects)
        return {prefix + name: value for name, value in row.items()}


def judge(duels: Sequence[Duel], margin: float, seed: int) -> Iterator[Options]:
    """Yield the corrected p and the verdict of each duel of a family, and the subjects it lacks."""
    if not duels:
        return
    # A false claim of equality can go one way only, so its interval may have twice the level.
    family = Family([duel.difference for duel in duels], seed)
    level, equality_level = family.level_of_each(ALPHA), family.level_of_each(2 * ALPHA)
    for duel, p in zip(duels, corrected_p([duel.lead for duel in duels], seed), strict=True):
        is_within = all(abs(end) < margin for end in duel.difference.interval(equality_level))
        if is_within and duel.difference.freedom + 1 >= FEWEST_SUBJECTS:
            yield {"p_max_t": p, "verdict": EQUAL}
        elif p < ALPHA:
            yield {"p_max_t": p, "verdict": BETTER if duel.difference.value > 0 else WORSE}
        else:
            room = margin - abs(duel.difference.value)
            needed, aim = min(
                (_subjects_needed(duel.lead, duel.lead.value, level), "difference"),
                (_subjects_needed(duel.difference, room, equality_level), "equality"),
            )
            wanted = {"subjects_needed": needed, "subjects_needed_for": aim}
            yield {"p_max_t": p, "verdict": UNDECIDED} | (wanted if needed < math.inf else {})


def reversed_verdict(verdict: str) -> str:
    return {BETTER: WORSE, WORSE: BETTER}.get(verdict, verdict)


def _subjects_needed(effect: Effect, room: float, level: float) -> float:
    """Return how many would bridge `room` with a chance of 80%, if the spread stays as it is."""
    if effect.freedom <= 0 or room <= 1e-6:
        return math.inf
    critical, subjects = -ndtri(level / 2), len(effect.subjects)
    # The second term allows for Student's t (Guenther 1981).
    needed = subjects * ((critical + ndtri(_POWER)) * effect.error / room) ** 2 + critical**2 / 2
    fewest = FEWEST_SUBJECTS * subjects / (effect.freedom + 1)
    needed = math.ceil(max(needed, fewest, subjects + 1))
    step = 10 ** max(len(str(needed)) - 2, 0)
    return math.ceil(needed / step) * step
