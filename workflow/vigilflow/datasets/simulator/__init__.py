"""Writes simulated drivers as ordinary raw files. docs/simulator.md describes the model."""

from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from vigilflow.config import Options
from vigilflow.core.naming import derive_seed
from vigilflow.datasets.simulated import TRACKER_OFFSET_S, sheet_rows
from vigilflow.datasets.simulator import devices, drivers
from vigilflow.datasets.simulator.drivers import Driver, Drowsiness
from vigilflow.io.store import write_table

_AMPLIFIER_RATE_HZ = 128
_RANGE_UV = (-3276.8, 3276.7)


def simulate_subject(
    folder: Path, subject: str, sessions: int, duration_s: float, seed: int, config: Options
) -> None:
    """Write one subject's raw files, their sheet and the ground truth into the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    driver = Driver.drawn(np.random.default_rng(derive_seed(seed, subject)))
    sheet = []
    for session in range(1, sessions + 1):
        rng = np.random.default_rng(derive_seed(seed, subject, session))
        drowsiness = Drowsiness(rng, driver, session, int(duration_s))
        rows = sheet_rows(subject, session)
        blinks = _write_session(rng, driver, drowsiness, folder, rows)
        truth = pd.DataFrame({"time_s": drowsiness.time_s, "drowsiness": drowsiness.level})
        for name, table in (("drowsiness", truth), ("blinks", blinks)):
            path = folder / f"{rows[0]['recording']}-true-{name}.parquet"
            write_table(table.assign(origin="simulated"), path, config)
        sheet += rows
    path = folder / "recordings.tsv"
    pd.DataFrame(sheet).to_csv(path, sep="\t", index=False, lineterminator="\n")


def _write_session(
    rng: np.random.Generator,
    driver: Driver,
    drowsiness: Drowsiness,
    folder: Path,
    rows: list[Options],
) -> pd.DataFrame:
    """Write the files that a session's rows of the sheet name, and return its true blinks."""
    amplifier_row, tracker_row, driving_row = rows
    blinks = drivers.draw_blinks(rng, driver, drowsiness)
    microsleeps_s = blinks.loc[blinks["kind"] == "microsleep", ["start_s", "end_s"]].to_numpy()
    gaze = drivers.Gaze(rng, drowsiness)
    rezeroings_s = devices.draw_rezeroings(rng, drowsiness.duration_s)

    car = devices.record_driving(rng, driver, drowsiness, microsleeps_s)
    _write_csv(car, folder / driving_row["path"])
    responses = devices.record_responses(rng, driver, drowsiness, microsleeps_s)
    _write_csv(responses, folder / amplifier_row["responses"])
    tracker = devices.record_tracker(rng, drowsiness, blinks, gaze, TRACKER_OFFSET_S)
    _write_csv(tracker, folder / tracker_row["path"])

    time_s = drivers.sample_times_s(drowsiness.duration_s, _AMPLIFIER_RATE_HZ)
    lid, size = drivers.lid_closure(blinks, time_s)
    asleep = np.searchsorted(microsleeps_s.ravel(), time_s) % 2
    signals_uv = [
        *devices.record_eeg(rng, driver, drowsiness, time_s, lid * size, asleep),
        *devices.record_eog(rng, driver, time_s, lid * size, gaze, rezeroings_s),
        devices.record_ecg(rng, driver.beats_per_min, drowsiness, time_s),
    ]
    names = [*(f"EEG {site}" for site in devices.SITES), "EOG horizontal", "EOG vertical", "ECG"]
    spans_s = {
        "microsleep": microsleeps_s,
        "re-zeroing": rezeroings_s,
        "rumble strip": np.column_stack([devices.hit_times_s(car)] * 2),
    }
    _write_edf(folder / amplifier_row["path"], dict(zip(names, signals_uv, strict=True)), spans_s)
    return blinks


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV with Arrow, which is ten times as fast as pandas."""
    with path.open("wb") as file:
        file.write(f"{','.join(table)}\n".encode())
        rows = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
        csv.write_csv(rows, file, csv.WriteOptions(include_header=False))


def _write_edf(
    path: Path, signals_uv: dict[str, np.ndarray], spans_s: dict[str, np.ndarray]
) -> None:
    """Write the amplifier's signals as EDF+, with an annotation for each span."""
    signals = [
        edfio.EdfSignal(
            np.clip(values, *_RANGE_UV),
            _AMPLIFIER_RATE_HZ,
            label=name,
            physical_dimension="uV",
            physical_range=_RANGE_UV,
        )
        for name, values in signals_uv.items()
    ]
    annotations = [
        edfio.EdfAnnotation(round(float(start_s), 3), round(float(end_s - start_s), 3), name)
        for name, spans in spans_s.items()
        for start_s, end_s in spans
    ]
    patient = edfio.Patient(name="simulated")
    edfio.Edf(signals, patient=patient, annotations=annotations).write(path)
