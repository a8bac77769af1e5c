"""Lists the devices whose tables are recognised. docs/devices.md names each layout's source."""

import re
from dataclasses import replace

import pandas as pd

from vigilflow.io.devices.openface import eyelids
from vigilflow.io.devices.opensignals import as_its_header_states
from vigilflow.io.devices.profile import (
    NO_DEVICE,
    Columns,
    Device,
    Flag,
    Top,
    fits,
    with_stated_rate,
)
from vigilflow.io.devices.pupil_core import one_row_a_sample
from vigilflow.io.stamps import WINDOWS_TICK_S, wall_seconds

_ABOVE_ZERO = 1e-9
# Pupil Labs finds data useful above this confidence.
_CONFIDENCE = Flag("confidence", 0.6)
_EYE_CONFIDENCE = _CONFIDENCE._replace(name=r"confidence\1")
_EXG_COLUMNS = (Columns("EXG Channel [0-9]+", "eeg", "uV"),)


def _read_openbci_header(device: Device, top: Top) -> Device:
    """Add OpenBCI's rate. Before version 5 there are no headings, so add its columns too."""
    device = with_stated_rate(device, "Sample Rate *= *", top)
    if not top.is_nameless:
        return device
    stated = re.search("Number of channels *= *([0-9]{1,3})", top.above)
    count = int(stated[1]) if stated else next((n for n in (16, 8) if n < len(top.headings) - 3), 4)
    return replace(device, columns=(Columns(range(1, count + 1), "eeg", "uV"),), counter=0)


def _read_emotiv_header(device: Device, top: Top) -> Device:
    """Add Emotiv's rate, and the columns' names that older programs list in the first line."""
    if top.is_nameless and (labels := re.search("labels: *([^,;\t\n]*)", top.above)):
        device = replace(device, names=tuple(labels[1].split()))
    return with_stated_rate(device, "sampling(?: rate)?: *(?:eeg_)?", top)


def _read_gazepoint_header(device: Device, top: Top) -> Device:
    """Add the date that Gazepoint writes in the heading of its clock."""
    dates = pd.Series(top.headings).str.extract(r"^TIME\((.*)\)$")[0].dropna()
    seconds = wall_seconds(dates)
    return device if seconds is None else replace(device, zero_s=float(seconds.iloc[0]))


def _ends_like_brainflow(numbers: pd.DataFrame) -> bool:
    """Return whether the last column but one holds Unix seconds, as before BrainFlow's marker."""
    return bool(1e9 < numbers.iloc[:, -2].median() < 3e9)


def _unicorn_profile(width: int, counter: int, charge: int) -> Device:
    """Return the profile of a Unicorn table without a header, from its columns' places."""

    def has_its_columns(numbers: pd.DataFrame) -> bool:
        """Return whether the counter, the battery's charge and the flag are in their places."""
        counts, percent, flag = (numbers.iloc[:, at].dropna() for at in (counter, charge, 16))
        is_counted = counts.diff().median() == 1
        return is_counted and percent.between(0, 100).all() and flag.isin((0, 1)).all()

    columns = (Columns(range(8), "eeg", "uV", Flag("column 17|16")),)
    return Device(
        "Unicorn", nameless=(width, has_its_columns), columns=columns, rates_hz=(250,), counter=counter
    )


def _brainflow_profile(board: str, width: int, eeg: range, *rates_hz: float, counter: int = 0) -> Device:
    """Return the profile of a BrainFlow board whose table has `width` columns."""
    return Device(
        f"BrainFlow ({board})",
        nameless=(width, _ends_like_brainflow),
        columns=(Columns(eeg, "eeg", "uV"),),
        rates_hz=rates_hz,
        counter=counter,
    )


DEVICES = (
    Device(
        "OpenBCI GUI",
        above='^"?%(OpenBCI Raw E[EX]G|OBCI SD Convert)',
        columns=_EXG_COLUMNS,
        read_header=_read_openbci_header,
    ),
    Device("OpenBCI GUI", signs=("EXG Channel [01]",), columns=_EXG_COLUMNS),
    _brainflow_profile("Cyton", 24, range(1, 9), 250, 500, 1000),
    _brainflow_profile("Cyton and Daisy", 32, range(1, 17), 125, 250, 500, 1000),
    _brainflow_profile("Ganglion", 15, range(1, 5), 200),
    _brainflow_profile("Unicorn", 19, range(8), 250, counter=15),
    _brainflow_profile("Muse, or another of 4 channels", 8, range(1, 5), 250, 256),
    _brainflow_profile("Muse 2016, or another of 4 channels", 7, range(1, 5), 250, 256),
    Device(
        "Muse (Mind Monitor)",
        signs=("RAW_TP9|RAW_AF7",),
        columns=(Columns("RAW_(TP9|AF7|AF8|TP10)", "eeg", "uV", Flag("HeadBandOn")),),
        rates_hz=(256,),
    ),
    Device("Muse (muse-lsl)", ("timestamps", "TP9", "AF7", "AF8", "TP10"), rates_hz=(256,)),
    Device(
        "Emotiv",
        signs=(r"EEG\.(Counter|Interpolated|RawCq)",),
        columns=(
            Columns(r"EEG\.[A-Z][A-Za-z]?([0-9]+|z)", "eeg", "uV", Flag("EEG.Interpolated", 0, 0)),
        ),
        rates_hz=(128, 256),
        read_header=_read_emotiv_header,
    ),
    *(
        Device(
            "Emotiv",
            signs,
            above,
            columns=(Columns("[A-Z][A-Za-z]?([0-9]+|z)", "eeg", "", Flag("INTERPOLATED", 0, 0)),),
            rates_hz=(128, 256),
            read_header=_read_emotiv_header,
        )
        for signs, above in [((), "labels: *COUNTER"), (("COUNTER", "AF3", "AF4", "T7", "T8"), "")]
    ),
    Device(
        "Unicorn",
        signs=("EEG ?8", "Counter|CNT", "Validation ?Indicator|VALID"),
        columns=(Columns("EEG ?[1-8]", "eeg", "uV", Flag("Validation ?Indicator|VALID")),),
        rates_hz=(250,),
    ),
    # The order of its API, and that of its Recorder, which may add a time step and a trigger.
    _unicorn_profile(17, counter=15, charge=14),
    *(_unicorn_profile(width, counter=14, charge=15) for width in (17, 18, 19)),
    Device("OpenSignals", above='^"?# OpenSignals Text File', read_header=as_its_header_states),
    Device(
        "Pupil Core",
        signs=("(pupil_)?timestamp", "(eye_)?id", "confidence", "diameter(_3d)?"),
        columns=(
            Columns("diameter_3d( left| right)?", "pupil", "mm", _EYE_CONFIDENCE),
            Columns("diameter( left| right)?", "pupil", "px", _EYE_CONFIDENCE, spare=True),
        ),
        tick_s=1,
        coarse=True,
        merged=one_row_a_sample,
    ),
    Device(
        "Pupil Core",
        signs=("gaze_timestamp", "confidence", "norm_pos_x"),
        columns=(Columns("norm_pos_[xy]|gaze_(point|normal).*", "gaze", "", _CONFIDENCE),),
        coarse=True,
    ),
    Device(
        "Pupil Labs Neon",
        signs=("timestamp", "worn|eyeball center left x|optical axis left x|eyelid aperture left"),
        columns=(Columns("gaze.* [xy]|azimuth|elevation", "gaze", "", Flag("worn")),),
    ),
    Device(
        "Gazepoint",
        signs=("[BF]POGX|[LR]PMM|[LR]PD", "[BF]POGV|[LR]PMMV|[LR]PV"),
        columns=(
            Columns("([LR]PMM)", "pupil", "mm", Flag(r"\1V")),
            Columns("([LR]PUPIL)D", "pupil", "m", Flag(r"\1V"), spare=True),
            Columns("([LR]P)D", "pupil", "px", Flag(r"\1V"), spare=True),
            Columns("([BLR]POG)[XY]", "gaze", "", Flag(r"\1V")),
            Columns("(FPOG)[XY]", "gaze", "", Flag(r"\1V"), spare=True),
        ),
        tick_s=1,
        read_header=_read_gazepoint_header,
    ),
    Device(
        "OpenFace",
        signs=("success", "AU45_[rc]|eye_lmk_[yY]_11|y_37|gaze_0_x|gaze_angle_x"),
        columns=(
            Columns("eyelid( left| right)?", "eyelid", "", Flag("success")),
            Columns("gaze_([01]_[xyz])", "gaze", "", Flag("success")),
            Columns("gaze_angle_[xy]", "gaze", "rad", Flag("success")),
        ),
        tick_s=1,
        derived=eyelids,
    ),
    Device(
        "Smart Eye",
        signs=("(Left|Right)?(Eye[lL]idOpening|PupilDiameter|GazeDirection)Q",),
        columns=(
            Columns("((?:Left|Right)?Eye[lL]idOpening)", "eyelid", "m", Flag(r"\1Q", _ABOVE_ZERO)),
            Columns("((?:Left|Right)?PupilDiameter)", "pupil", "m", Flag(r"\1Q", _ABOVE_ZERO)),
            Columns(
                "(Left|Right)?Gaze(?:Direction[._ ]?[xyzXYZ]|Heading|Pitch)",
                "gaze",
                flag=Flag(r"\1GazeDirectionQ", _ABOVE_ZERO),
            ),
            Columns(".*(Q|Eye[lL]id.*|Origin.*)", "other"),
        ),
        tick_s=WINDOWS_TICK_S,
    ),
    # Its Lane is the lane's number.
    Device("SimObserver", ("VidTime", "SimTime"), columns=(Columns("Lane", "other"),), tick_s=1),
)


def recognised(top: Top) -> Device:
    """Return the profile that fits a table, with what its header states, or an empty one."""
    device = next((device for device in DEVICES if fits(device, top)), NO_DEVICE)
    return device.read_header(device, top) if device.read_header else device
