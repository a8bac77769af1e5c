"""Writes small recordings in each format, with other people's writers where there is one.

Each writer takes a folder and returns the file's path. Most write `VALUES_UV` and `EVENT`.
"""

import gzip
import json
import struct
import tracemalloc
from contextlib import contextmanager

import edfio
import hdf5storage
import mne
import numpy as np
import pybv
from eeglabio.raw import export_set
from scipy.io import loadmat, savemat

RATE_HZ = 100
NAMES = ["Fp1", "Cz", "VEOG"]
VALUES_UV = np.random.default_rng(0).normal(0, 20, (3, 10 * RATE_HZ)).round(1)
EVENT = (2.5, 0.5, "müde")


@contextmanager
def little_memory():
    """Assert that the block allocates less than 30 MB at any time."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def replace_bytes(path, old, new):
    """Replace the first occurrence of some bytes in a file, and return its path."""
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))
    return path


def overwrite(path, at, new):
    """Overwrite a file from byte `at`, and return its path."""
    content = path.read_bytes()
    path.write_bytes(content[:at] + new + content[at + len(new) :])
    return path


def cut(path, size):
    """Cut a file off after `size` bytes, and return its path."""
    path.write_bytes(path.read_bytes()[:size])
    return path


def edf(folder, file=edfio.Edf, signal=edfio.EdfSignal, suffix="edf"):
    """Write EDF+ with edfio."""
    signals = [
        signal(values, RATE_HZ, label=name, physical_dimension="uV")
        for name, values in zip(NAMES, VALUES_UV, strict=True)
    ]
    file(signals, annotations=[edfio.EdfAnnotation(*EVENT)]).write(folder / f"r.{suffix}")
    return folder / f"r.{suffix}"


def bdf(folder):
    """Write BDF+ with edfio."""
    return edf(folder, edfio.Bdf, edfio.BdfSignal, "bdf")


def brainvision(folder, fmt="binary_float32"):
    """Write BrainVision with pybv."""
    event = {"onset": 250, "duration": 50, "description": EVENT[2], "type": "Comment"}
    pybv.write_brainvision(
        data=VALUES_UV * 1e-6,
        sfreq=RATE_HZ,
        ch_names=NAMES,
        fname_base="r",
        folder_out=folder,
        events=[event],
        resolution=0.01,
        fmt=fmt,
    )
    return folder / "r.vhdr"


def fif(folder):
    """Write FIF with MNE."""
    raw = mne.io.RawArray(VALUES_UV * 1e-6, mne.create_info(NAMES, RATE_HZ, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(*EVENT)).save(folder / "r_raw.fif", verbose="error")
    return folder / "r_raw.fif"


def eeglab(folder, fmt="v5"):
    """Write an EEGLAB data set with eeglabio."""
    notes = [np.array([EVENT[2]]), np.array([EVENT[0]]), np.array([EVENT[1]])]
    export_set(str(folder / "r.set"), VALUES_UV * 1e-6, RATE_HZ, NAMES, annotations=notes, fmt=fmt)
    return folder / "r.set"


def eeglab_73(folder):
    """Write an EEGLAB data set in MATLAB's format 7.3."""
    return eeglab(folder, "v7.3")


def eeglab_with_fdt(folder, **changes):
    """Write an EEGLAB struct with these changed fields, and its samples in a .fdt file."""
    fields = {k: v for k, v in loadmat(eeglab(folder)).items() if not k.startswith("__")}
    VALUES_UV.T.astype("<f4").tofile(folder / "r.fdt")
    savemat(folder / "r.set", {"EEG": fields | {"data": "r.fdt"} | changes}, appendmat=False)
    return folder / "r.set"


def matlab(folder, **options):
    """Write a MATLAB file with a vector for each channel, and `fs`."""
    savemat(folder / "r.mat", dict(zip(NAMES, VALUES_UV, strict=True), fs=RATE_HZ), **options)
    return folder / "r.mat"


def matlab_packed(folder):
    """Write a compressed MATLAB file."""
    return matlab(folder, do_compression=True)


def matlab_4(folder):
    """Write a MATLAB file of format 4."""
    return matlab(folder, format="4")


def matlab_73(folder, data=VALUES_UV):
    """Write a MATLAB file of format 7.3, with a matrix and its labels in a struct."""
    fields = {"data": data, "labels": NAMES, "srate": float(RATE_HZ)}
    hdf5storage.savemat(str(folder / "r.mat"), {"rec": fields}, store_python_metadata=False)
    return folder / "r.mat"


def xdf_chunk(tag, content):
    """Return the bytes of an XDF chunk."""
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


XDF_BOUNDARY = xdf_chunk(5, bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4"))


def xdf_stream(number, name, rate_hz, stamps_s, rows, labels=(), offset_s=0.0, kind="EEG"):
    """Return an XDF stream: header, clock offset, chunks of 50 samples, boundaries and footer.

    A label may have its type after a colon.
    """
    stream, is_text = struct.pack("<I", number), isinstance(rows[0], str)
    described = "".join(
        f"<channel><label>{label}</label><type>{channel_type}</type><unit>microvolts</unit></channel>"
        for label, _, channel_type in (label.partition(":") for label in labels)
    )
    xml = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate_hz}</nominal_srate>"
        f"<channel_count>{1 if is_text else len(rows[0])}</channel_count>"
        f"<channel_format>{'string' if is_text else 'float32'}</channel_format>"
        f"<desc><channels>{described}</channels></desc></info>"
    )
    samples = [
        struct.pack("<Bd", 8, stamp_s)
        + (bytes([1, len(row.encode())]) + row.encode() if is_text else np.float32(row).tobytes())
        for stamp_s, row in zip(stamps_s, rows, strict=True)
    ]
    chunks = [xdf_chunk(2, stream + xml.encode())]
    chunks.append(xdf_chunk(4, stream + struct.pack("<dd", stamps_s[0], offset_s)))
    for start in range(0, len(samples), 50):
        part = samples[start : start + 50]
        chunks.append(xdf_chunk(3, stream + struct.pack("<BI", 4, len(part)) + b"".join(part)))
        chunks += [XDF_BOUNDARY] * (start % 200 == 150)
    footer = f"<info><sample_count>{len(rows)}</sample_count></info>".encode()
    return b"".join([*chunks, xdf_chunk(6, stream + footer)])


def xdf(folder, *streams):
    """Write an XDF file of these streams, or else of one of markers and one of EEG."""
    stamps_s = 500 + np.arange(VALUES_UV.shape[1]) / RATE_HZ
    streams = streams or (
        xdf_stream(1, "notes", 0, [500 + EVENT[0]], [EVENT[2]], kind="Markers"),
        xdf_stream(2, "amp", RATE_HZ, stamps_s, VALUES_UV.T, NAMES),
    )
    header = xdf_chunk(1, b"<info><version>1.0</version></info>")
    (folder / "r.xdf").write_bytes(b"XDF:" + header + b"".join(streams))
    return folder / "r.xdf"


def asc_block(start_ms, rows, eyes=("LEFT", "RIGHT"), rate_hz=500, notes=()):
    """Return an EyeLink block's lines. `rows` has x, y and pupil (0 if lost) of each eye."""
    sides, end_ms = "\t".join(eyes), start_ms + int(len(rows) * 1000 / rate_hz)
    lines = [f"START\t{start_ms} \t{sides}\tSAMPLES\tEVENTS", "PRESCALER\t1", "VPRESCALER\t1"]
    lines.append("PUPIL\tAREA")
    for what in ("EVENTS", "SAMPLES"):
        lines.append(f"{what}\tGAZE\t{sides}\tRATE\t{rate_hz:7.2f}\tTRACKING\tCR\tFILTER\t2")
    for index, row in enumerate(rows):
        cells = [
            f"{x:7.1f}\t{y:7.1f}\t{pupil:7.1f}" if pupil else "   .\t   .\t    0.0"
            for x, y, pupil in np.reshape(row, (-1, 3))
        ]
        stamp = start_ms + int(index * 1000 / rate_hz)
        lines.append("\t".join([str(stamp), *cells, "....." if len(eyes) == 2 else "..."]))
    return [*lines, *notes, f"END\t{end_ms} \tSAMPLES\tEVENTS\tRES\t  38.54\t  31.12"]


def asc(folder, *blocks):
    """Write an EyeLink file of these blocks, or else of one for the left eye."""
    blocks = blocks or [asc_block(1000, 500 + VALUES_UV.T[:100], ["LEFT"], notes=["MSG\t1010 go"])]
    lines = [
        "** CONVERTED FROM r.edf using edfapi 4.2",
        "** DATE: Thu Mar 10 11:38:16 2022",
        "**",
        "MSG\t900 !CAL Cal coeff:(X=a+bx+cy+dxx+eyy,Y=f+gx+goaly+ixx+jyy)",
        "16815  266.37  426.48  1.4366  5.7502 ",
        *(line for block in blocks for line in block),
    ]
    (folder / "r.asc").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "r.asc"


def neuroscan(folder, bits=16, stated=VALUES_UV.shape[1]):
    """Write Neuroscan by https://paulbourke.net/dataformats/eeg/, with a stimulus 7 at 2.5 s."""
    step_uv = 0.1 if bits == 16 else 0.002
    samples = np.round(VALUES_UV.T / step_uv).astype(f"<i{bits // 8}").tobytes()
    head = bytearray(b"Version 3.0".ljust(900 + 75 * len(NAMES), b"\0"))
    struct.pack_into("10s12s", head, 225, b"03/05/24", b"10:00:00")
    struct.pack_into("<H4xH", head, 370, len(NAMES), RATE_HZ)
    struct.pack_into("<i18xi", head, 864, stated, len(head) + len(samples))
    for index, name in enumerate(NAMES):
        place = 10 + 9 * index, 30 - index**2
        fields = name.encode(), *place, 204.8, step_uv
        struct.pack_into("<10s9xff32xf8xf", head, 900 + 75 * index, *fields)
    at = len(head) + 251 * len(NAMES) * bits // 8
    (folder / "r.cnt").write_bytes(head + samples + struct.pack("<BiiHBBi", 1, 8, 0, 7, 0, 0, at))
    return folder / "r.cnt"


def gdf(folder, version=2, unit=(4275, b"uV"), per_uv=1):
    """Write GDF by Schlögl's specification (arXiv:cs/0608052), with an event 7 at 2.5 s."""
    count, is_old = len(NAMES), version == 1
    head = bytearray((b"GDF 1.25" if is_old else b"GDF 2.10").ljust(256, b"\0"))
    struct.pack_into("<q", head, 184, (256 if is_old else 1) * (count + 1))
    struct.pack_into("<qIII", head, 236, 10, 1, 1, count)
    limit = "<q" if is_old else "<d"
    fields = [
        bytes(80),
        *([unit[1].ljust(8)] if is_old else [bytes(6), struct.pack("<H", unit[0])]),
    ]
    fields += [struct.pack("<d", sign * 3000 * per_uv) for sign in (-1, 1)]
    fields += [struct.pack(limit, -30_000), struct.pack(limit, 30_000), bytes(80)]
    fields += [struct.pack("<i", RATE_HZ), struct.pack("<i", 3), bytes(32)]
    head += b"".join([*(name.encode().ljust(16) for name in NAMES), *(f * count for f in fields)])
    records = np.round(VALUES_UV * 10).astype("<i2").reshape(count, 10, -1).swapaxes(0, 1)
    sizes = b"d\0\0" + struct.pack("<I", 1) if is_old else b"\1\0\0" + struct.pack("<f", RATE_HZ)
    (folder / "r.gdf").write_bytes(
        head + records.tobytes() + b"\1" + sizes + struct.pack("<IH", 251, 7)
    )
    return folder / "r.gdf"


def fieldtrip(folder, trials=1, step=0, **changes):
    """Write a FieldTrip struct, with `step` samples left out between its trials."""
    parts, cells = np.split(VALUES_UV, trials, axis=1), np.empty((2, trials), object)
    length = parts[0].shape[1]
    for index, part in enumerate(parts):
        cells[:, index] = part, np.arange(length) / RATE_HZ
    firsts = 1.0 + (length + step) * np.arange(trials)
    fields = {"trial": cells[0], "time": cells[1], "label": np.array(NAMES, object)}
    fields |= {"fsample": float(RATE_HZ), "sampleinfo": np.c_[firsts, firsts + length - 1]}
    fields |= {"trialinfo": np.ones((trials, 3)), "cfg": {"trl": np.ones((trials, 3))}}
    savemat(folder / "r.mat", {"data": fields | changes})
    return folder / "r.mat"


EYE_COLUMNS = ["timestamp", "x_coordinate", "y_coordinate", "pupil_size"]
EYE_ROWS = np.c_[5000 + 10 * np.arange(1000), 500 + VALUES_UV.T]


def bids_table(path, rows, **described):
    """Write a BIDS table, packed and without a header, and its JSON file."""
    text = "".join("\t".join(map(str, row)) + "\n" for row in rows).replace("nan", "n/a")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(text.encode()))
    path.with_name(path.name.replace(".tsv.gz", ".json")).write_text(json.dumps(described))
    return path


def physio(folder, rows=EYE_ROWS, stem="sub-01_task-drive_recording-eye1", **changes):
    """Write an eye tracker's BIDS physio table, with these changes to its JSON file."""
    described = {"SamplingFrequency": RATE_HZ, "StartTime": 0, "Columns": EYE_COLUMNS}
    return bids_table(folder / f"{stem}_physio.tsv.gz", rows, **described | changes)


WITH_EVENTS = [edf, bdf, brainvision, fif, eeglab, eeglab_73, eeglab_with_fdt, xdf]
OF_EEG = [*WITH_EVENTS, matlab, matlab_packed, matlab_4, matlab_73, fieldtrip]
