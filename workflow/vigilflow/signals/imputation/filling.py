"""Fills each gap with a held value or a line, plus as much of an AR model as has proved itself."""

import numpy as np

from vigilflow.core.arrays import zeroed
from vigilflow.signals.imputation.gaps import Runs, Spans, Windows

# The model is tried on make-believe gaps in the signal that it was fitted on. The counts are
# fixed, so that a fill depends neither on the other gaps nor on how long its own will last.
_STRETCHES = 8
_TRIALS_PER_STRETCH = 24
_PROBES = 12
# Counted as if laid end to end, since trials that overlap tell the same.
_FEWEST_TRIALS = 5
_SHARES = np.linspace(0, 1, 11)
# A lost anchor with less of a say than this does not spoil a trial.
_NEGLIGIBLE_GAIN = 1e-3
_SAMPLES_PER_COEFFICIENT = 4
# The least share of the variance that counts as noise. It keeps noiseless signals solvable.
NOISE_FLOOR = 1e-9


def fill_gaps(values: np.ndarray, spans: Spans, causal: bool, first: int = 0) -> np.ndarray:
    """A copy in which the gaps that reach column `first` are filled, where they can be.

    Only observed samples have a say, so no gap depends on how another was filled.
    """
    gaps = Runs.where(np.isnan(values))
    if causal:
        # How long a gap will last is not known while it lasts.
        gaps = gaps._replace(stop=np.minimum(gaps.stop, gaps.start + spans.max_gap))
    lengths = gaps.stop - gaps.start
    has_signal = (gaps.start > 0) | ((gaps.stop < values.shape[1]) & (not causal))
    gaps = gaps.take(has_signal & (lengths > 0) & (lengths <= spans.max_gap) & (gaps.stop > first))
    filled, windows = values.copy(), Windows(values, spans.fit)
    # Gaps of like length share a batch, whose work depends on its longest.
    for batch in gaps.take(np.argsort(gaps.stop - gaps.start)).batches(spans.fit):
        window = windows.before(batch.row, batch.start)
        if not causal:
            after = windows.after(batch.row, batch.stop)
            window = np.hstack([window, np.full((len(after), 1), np.nan), after])
        run, place = batch.samples()
        filled[batch.row[run], batch.start[run] + place] = _fills(window, batch, spans, causal)
    return filled


def _fills(window: np.ndarray, gaps: Runs, spans: Spans, causal: bool) -> np.ndarray:
    """The model gives the conditional mean given its anchors: the samples beside the gap.

    With one side and none lost, this is the model's recursion run on without noise. Places count
    from the gap's first sample.
    """
    order, count = spans.max_order, len(window)
    lengths = np.full(count, spans.max_gap) if causal else gaps.stop - gaps.start
    mean = np.nanmean(window, axis=1, keepdims=True)
    centred = window - mean
    anchors = centred[:, spans.fit - order : spans.fit]
    places = np.tile(np.arange(-order, 0), (count, 1))
    if not causal:
        anchors = np.hstack([anchors, centred[:, spans.fit + 1 :][:, :order]])
        places = np.hstack([places, lengths[:, None] + np.arange(order)])
    correlations = autocorrelations(fit_reflections(centred, order), lengths.max() + 2 * order)
    rows, known = np.arange(count)[:, None, None], ~np.isnan(anchors)
    among = correlations[rows, abs(places[:, :, None] - places[:, None])]
    among *= known[:, :, None] & known[:, None]
    among += np.eye(places.shape[1]) * np.where(known, NOISE_FLOOR, 1)[:, None]
    anchors = np.nan_to_num(anchors)

    # A forecast changes fastest at its start.
    steps = np.linspace(0, 1, _PROBES)
    probes = lengths[:, None] ** steps - 1 if causal else (lengths[:, None] - 1) * steps
    probes = probes.round().astype(int)
    to_probes = correlations[rows, abs(places[:, :, None] - probes[:, None])] * known[..., None]
    plain_gains = _plain_gains(places[:, None], known[:, None], probes).mT
    earned = _earned(centred, places, probes, np.linalg.solve(among, to_probes), plain_gains, spans)

    run, place = gaps.samples()
    weights = np.linalg.solve(among, anchors[..., None])[..., 0]
    model = np.vecdot(correlations[run[:, None], abs(place[:, None] - places[run])], weights[run])
    plain = np.vecdot(_plain_gains(places[run], known[run], place), anchors[run])
    # Between two probes the share changes evenly, so that the fill has no steps.
    upper = np.count_nonzero(probes[run] < place[:, None], axis=1)
    lower = np.maximum(upper - 1, 0)
    back = (probes[run, upper] - place) / np.maximum(probes[run, upper] - probes[run, lower], 1)
    share = back * earned[run, lower] + (1 - back) * earned[run, upper]
    fills = mean[run, 0] + plain + share * (model - plain)
    # A model that continues a steep slope must not leave the range that the eye was seen in.
    return np.clip(fills, np.nanmin(window, axis=1)[run], np.nanmax(window, axis=1)[run])


def _plain_gains(places: np.ndarray, known: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each anchor's say in a line between the nearest two. With only one, its value is held."""
    first_after = np.where(places < 0, np.inf, places).min(axis=-1, keepdims=True)
    nearest = known & ((places == -1) | (places == first_after))
    closeness = nearest / abs(places - at[..., None])
    return closeness / closeness.sum(axis=-1, keepdims=True)


def _earned(
    centred: np.ndarray,
    places: np.ndarray,
    probes: np.ndarray,
    gains: np.ndarray,
    plain_gains: np.ndarray,
    spans: Spans,
) -> np.ndarray:
    """The model's share at each probe, from 0 to 1: what would have been best in the trials."""
    count, width = centred.shape
    rows = np.arange(count)[:, None, None]
    starts = np.linspace(spans.max_order, width - 1, _STRETCHES * _TRIALS_PER_STRETCH).astype(int)
    padded = np.full((count, width + spans.max_gap + spans.max_order), np.nan)
    padded[:, :width] = centred
    firsts = rows * padded.shape[1] + starts[:, None]
    anchors, truths = (padded.take(firsts + own[:, None]) for own in (places, probes))

    # A mean that knew a trial's hidden samples would make any drift seem to return to it.
    is_causal = width == spans.fit
    stops = np.minimum(starts + (width if is_causal else probes[:, -1:] + 1), width)
    sums = np.zeros((2, count, width + 1))
    sums[0, :, 1:], sums[1, :, 1:] = centred, ~np.isnan(centred)
    zeroed(sums).cumsum(axis=2, out=sums)
    total, seen = sums[..., starts] + sums[..., -1:] - sums[:, rows[:, 0], stops]
    means = (total / np.maximum(seen, 1))[..., None]

    usable = ~np.isnan(truths)
    usable &= np.isnan(anchors) @ (abs(gains) + plain_gains) < _NEGLIGIBLE_GAIN
    # No trial may reach across the true gap.
    is_before, is_after = starts + places[:, -1:] < spans.fit, starts - spans.max_order > spans.fit
    usable &= (is_before | is_after)[..., None]
    anchors = zeroed(anchors - means)
    offered = np.where(usable, anchors @ (gains - plain_gains), 0)
    needed = np.where(usable, truths - means - anchors @ plain_gains, 0)
    needed, offered = (own.reshape(count, _STRETCHES, -1, _PROBES) for own in (needed, offered))
    # Neither the large errors nor the usual ones may grow, and no one stretch may decide.
    losses, shares = (
        np.empty((2, len(_SHARES), count, _STRETCHES, _PROBES)),
        _SHARES[:, None, None, None],
    )
    both, alone = (np.einsum("cstp,cstp->csp", offered, own) for own in (needed, offered))
    losses[1] = shares * (shares * alone - 2 * both)
    # Single precision is enough to choose among eleven shares, and its roots are much faster.
    needed, offered = (
        own.transpose(2, 0, 1, 3).astype(np.float32, "C") for own in (needed, offered)
    )
    for place, share in enumerate(_SHARES.tolist()):
        misses = needed - share * offered
        losses[0, place] = np.sqrt(np.abs(misses, out=misses), out=misses).sum(axis=0)
    best = (losses.sum(axis=3, keepdims=True) - losses).argmin(axis=1)
    tried = np.count_nonzero(usable, axis=1) * width / len(starts)
    return _SHARES[best.min(axis=(0, 2))] * (tried >= _FEWEST_TRIALS * (probes + 1))


def fit_reflections(centred: np.ndarray, max_order: int) -> np.ndarray:
    """Burg's reflection coefficients, which are 0 past the order that AIC chooses.

    Each order uses the stretches that are unbroken for that long. No coefficient reaches 1 in
    size, so the model is stable.
    """
    whole = ~np.isnan(centred)
    forward = backward = np.where(whole, centred, 0)
    reflections, gains = np.zeros((2, len(centred), max_order))
    noise = np.ones(len(centred))
    for order in range(1, max_order + 1):
        whole = whole[:, 1:] & whole[:, :-1]
        forward, backward = forward[:, 1:] * whole, backward[:, :-1] * whole
        count = np.count_nonzero(whole, axis=1)
        energy = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        usable = (count >= _SAMPLES_PER_COEFFICIENT * order) & (energy > 0) & (noise > NOISE_FLOOR)
        reflection = 2 * np.vecdot(forward, backward) / np.where(usable, energy, np.inf)
        reflection = np.clip(reflection, NOISE_FLOOR - 1, 1 - NOISE_FLOOR)
        noise *= 1 - reflection**2
        reflections[:, order - 1] = reflection
        gains[:, order - 1] = -count * np.log1p(-(reflection**2)) - 2
        column = reflection[:, None]
        forward, backward = forward - column * backward, backward - column * forward
    last = np.cumsum(gains, axis=1).argmax(axis=1)
    return np.where(np.arange(max_order) <= last[:, None], reflections, 0)


def autocorrelations(reflections: np.ndarray, lags: int) -> np.ndarray:
    """Each model's autocorrelation at lags 0 to `lags` - 1, by Levinson's recursion."""
    models, max_order = reflections.shape
    # The coefficient of the oldest sample comes first.
    coefficients = np.empty((models, 0))
    correlations = np.ones((models, lags))
    for lag in range(1, lags):
        if lag <= max_order:
            newest = reflections[:, lag - 1 : lag]
            coefficients = np.hstack([newest, coefficients - newest * coefficients[:, ::-1]])
        past = correlations[:, max(lag - max_order, 0) : lag]
        correlations[:, lag] = np.vecdot(coefficients, past)
    return correlations
