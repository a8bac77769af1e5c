"""Made-up trips in the layout of the UAH-DriveSet, with the faults that its users report."""

import numpy as np
from scipy.signal import lfilter

LANE, GPS, CHANGES = "PROC_LANE_DETECTION.txt", "RAW_GPS.txt", "EVENTS_LIST_LANE_CHANGES.txt"
# In the order in which they are driven.
TRIPS = [
    ("20151110175712-16km-{}-NORMAL1-SECONDARY", 0.15),
    ("20151110180824-16km-{}-NORMAL2-SECONDARY", 0.15),
    ("20151111123124-25km-{}-NORMAL-MOTORWAY", 0.17),
    ("20151111125233-24km-{}-AGGRESSIVE-MOTORWAY", 0.2),
    ("20151111132348-25km-{}-DROWSY-MOTORWAY", 0.4),
    ("20151111135612-13km-{}-DROWSY-SECONDARY", 0.35),
]


def write_rows(path, rows, end=" \n"):
    """Write rows of numbers with spaces between them."""
    path.write_text("".join(" ".join(f"{cell:g}" for cell in row) + end for row in rows))


def write_trip(folder, duration_s, sway_m, rng):
    """Write a trip's files, with uneven times, pauses, lost lanes and lane changes."""
    folder.mkdir(parents=True)
    steps_s = rng.gamma(6, 1 / (6 * rng.uniform(22, 30)), int(40 * duration_s))
    steps_s[rng.integers(len(steps_s), size=2)] += [1, 8]
    time_s = np.round(rng.uniform(6, 14) + np.cumsum(steps_s), 2)
    time_s = time_s[time_s < duration_s]
    time_s[:4] = time_s[0]
    count = len(time_s)
    drift = lfilter([1], [1, -1.96, 0.9604], rng.normal(size=count))
    offset = sway_m * drift / drift.std() + 0.01 * rng.standard_t(3, count) + rng.normal(0, 0.1)
    changes_s = rng.uniform(20, duration_s - 5, rng.integers(0, 1 + duration_s // 60))
    for at_s in changes_s:
        offset += 3.5 * (np.clip((time_s - at_s) / 4 + 0.5, 0, 1) - (time_s > at_s))
    heading, width = 30 * np.gradient(drift) / drift.std(), rng.normal(3.5, 0.05, count)
    lane = np.round(np.column_stack([time_s, offset, heading, width, np.full(count, 2)]), 3)
    for first in rng.integers(count, size=duration_s // 30):
        lane[first : first + 60, 1:] = [rng.choice([0, 2.5]), 0, 0, rng.choice([-1, 0, 1])]
    lane[:20, 1:] = -9
    fixes_s = np.round(np.arange(rng.uniform(5, 9), duration_s + 2), 2)
    gps = [[at_s, rng.normal(90, 3), 40.5, -3.4, 600, 4, 5, 330, 0, 0, 0, 0] for at_s in fixes_s]
    if "D2-DROWSY-MOTORWAY" in folder.name:
        lane, gps = np.vstack([lane, lane[-250:]]), gps + gps[-10:]
    write_rows(folder / LANE, lane, "\n")
    write_rows(folder / GPS, gps)
    write_rows(folder / CHANGES, [[round(at_s, 2), 1, 40.5, -3.4, 2.1, 3.5] for at_s in changes_s])
    write_rows(folder / "RAW_ACCELEROMETERS.txt", [[6.9, 1, *[0.01] * 9]])
    for name in ("SEMANTIC_ONLINE.txt", "SEMANTIC_FINAL.txt", f"{LANE}~", f"{folder.name}.mp4"):
        (folder / name).write_text("16 km\n")


def write_drivers(root, drivers, duration_s, trips=TRIPS):
    """Write the trips of so many drivers, and return the root."""
    rng = np.random.default_rng(0)
    for driver in (f"D{number + 1}" for number in range(drivers)):
        for name, sway_m in trips:
            folder = root / driver / name.format(driver)
            write_trip(folder, duration_s, sway_m * rng.uniform(0.85, 1.15), rng)
    (root / "README").write_text("UAH-DriveSet")
    return root
