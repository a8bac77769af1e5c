"""Pieces of work for `whole_runs`, each of which runs in a process of its own."""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

_BANDS_HZ = [(1, 4), (4, 8), (8, 13), (13, 30), (30, 40)]


def script(root: Path) -> dict:
    """Score band powers as a researcher's own script would, with MNE and scikit-learn."""
    import matplotlib.pyplot as plt
    import mne
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    rows, labels, subjects = [], [], []
    for path in sorted(root.glob("Subject*_?.edf"))[:36]:
        raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
        raw.pick([name for name in raw.ch_names if name.startswith("EEG")][:19])
        epochs = mne.make_fixed_length_epochs(raw.filter(0.5, 40), 2)
        power, hertz = epochs.compute_psd("welch", n_fft=500).get_data(return_freqs=True)
        bands = [power[..., (hertz >= low) & (hertz < high)].sum(-1) for low, high in _BANDS_HZ]
        rows.append(np.log10(np.hstack(bands) + 1e-20))
        labels += [path.stem.endswith("1")] * len(power)
        subjects += [path.stem[:9]] * len(power)
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    split = {"groups": subjects, "cv": LeaveOneGroupOut(), "scoring": "balanced_accuracy"}
    scores = cross_val_score(model, np.vstack(rows), labels, **split)
    plt.plot(scores, "o")
    with TemporaryDirectory() as folder:
        plt.savefig(Path(folder, "scores.png"))
    return {"result": f"balanced accuracy {scores.mean():.3f}"}


def compare(root: Path) -> dict:
    """Do the same through `vf.compare`."""
    import vigilflow as vf

    results = vf.compare(
        vf.dataset("eegmat", root=root, subjects=18), "logistic", "leave-subject-out"
    )
    row = results.leaderboard.query("detector == 'logistic' and metric == 'balanced_accuracy'")
    return {"result": f"balanced accuracy {row['value'].iloc[0]:.3f}"}


def _collinear_drives(subjects: int, epochs: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return features and PERCLOS with SEED-VIG's spectrum, heavy tails and personal offsets."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    sources = lfilter([0.3], [1, -0.95], rng.standard_t(4, (subjects * epochs, columns)), axis=0)
    perclos = 1 / (
        1 + np.exp(-sources[:, 1] - sources[:, 8] / 2 + rng.normal(0, 0.3, len(sources)))
    )
    sources += np.repeat(rng.normal(0, 1, (subjects, columns)), epochs, axis=0)
    mixing = (np.arange(columns)[:, None] + 2.0) ** -1.42
    mixing = mixing * np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    return sources @ mixing, perclos


def one_fit(name: str) -> dict:
    """Time one fit to 20 drives of SEED-VIG's size, and test it on three more."""
    from vigilflow.detectors import DETECTORS
    from vigilflow.detectors.interface import Sequences, Setup, Targets

    features, perclos = _collinear_drives(23, 885, 121)
    label, time_s = np.digitize(perclos, [0.35, 0.7]) * 1.0, np.tile(np.arange(885.0), 23)
    cut, kind = 20 * 885, DETECTORS[name]
    detector, started_s = kind(Setup({}, 3, 8, {}, "native", 0)), time.process_time()
    targets = Targets(label[:cut], perclos[:cut], np.arange(cut) // 885 % 5)
    detector.fit(Sequences(features[:cut], time_s[:cut], np.full(20, 885)), targets)
    cpu_s = time.process_time() - started_s
    predicted = detector.predict(Sequences(features[cut:], time_s[cut:], np.full(3, 885)))
    right = np.mean(predicted.probabilities.argmax(axis=1) == label[cut:])
    return {"cpu_s": cpu_s, "result": f"accuracy {right:.3f}"}


PIECES = {"script": script, "compare": compare}

if __name__ == "__main__":
    name, argument = sys.argv[1], Path(sys.argv[2])
    print(json.dumps(PIECES[name](argument) if name in PIECES else one_fit(name)))
