"""Recognises a file's format from its first bytes, or else from its name.

A format goes by its usual suffix. Sheets come through here, so it imports nothing heavy.
"""

import re
import zlib
from contextlib import suppress
from pathlib import Path

from vigilflow.core.text import decode

EDF_SUFFIXES = (".edf", ".rec", ".bdf")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".xlsm", ".parquet")
FOLDER_SUFFIXES = (".mff", ".ds", ".mefd")
_MNE_FILES = (".cnt", ".gdf", ".ahdr", ".cdt", ".lay", ".nedf", ".nxe", ".ns3", ".sqd", ".con")
MNE_SUFFIXES = (*_MNE_FILES, ".snirf", *FOLDER_SUFFIXES)
# MNE reads some files of these names, but most are something else.
SHARED_SUFFIXES = (".data", ".bin", ".hdr", ".raw")
PHYSIO = "_physio.tsv.gz"
GZIP_SIGNATURE = b"\x1f\x8b"

# For formats without a suffix of their own. All of MNE's have one reader.
_OF_MNE = MNE_SUFFIXES[0]
_HEAD_BYTES = 65_536
_SIGNATURES = {
    rb"XDF:": ".xdf",
    rb"MATLAB [57]\.[0-9] MAT-file": ".mat",
    rb"\0\0\0\x64\0\0\0\x1f": ".fif",
    rb"GDF [0-9]\.[0-9]": ".gdf",
    # EyeLink's binary format, which the reader of EDF explains.
    rb"SR_RESEARCH|\xffBIOSEMI": ".edf",
    # Whatever the version field holds: a date, a time, and the header's size.
    rb"(?s)[^\n]{168}([ 0-9]{2}[.:/-][ 0-9]{2}[.:/-][ 0-9y]{2}){2} *[0-9]{3,7}[ \0]": ".edf",
    rb"(\xef\xbb\xbf)?Brain ?Vision .*Header File": ".vhdr",
    rb"PAR1\x15": ".parquet",
    rb"(?s)PK\x03\x04.*xl/(_rels|workbook|worksheets)": ".xlsx",
    rb"(?s).{19}torch\.DoubleTensor": ".t7",
    rb"(?s)(.*\n)?START\s+[0-9.]+\s+(LEFT|RIGHT)\s": ".asc",
    rb"(?s)(\xef\xbb\xbf)?\s*\*\* CONVERTED FROM.*\nMSG\s": ".asc",
    # Neuroscan, BCI2000 and Nihon Kohden.
    rb"Version 3\.0\0|BCI2000V=|HeaderLen=|(EEG|QI|DAE)-[0-9]{3,4}[A-Z ]+V0[0-9]\.": _OF_MNE,
}
# EEGLAB's files are MATLAB's, and a V-Amp's header is BrainVision's with a channel left unsaid.
_DIALECTS = {(".set", ".mat"), (".ahdr", ".vhdr")}
_MAYBE_EYELINK = re.compile(rb"(?s)\s*(\*\*|MSG\s)|(.*\n)?START")
_ROW_OF_NUMBERS = re.compile(r"(?m)(^|[\t,;| ])\"?[-+]?[0-9][-+0-9.eE]*\"?([\t,;| ]|$)")
# These parts of other formats are text with numbers too.
_NO_TABLES = (".vhdr", ".vmrk", ".eeg", ".ahdr", ".amrk", ".lay", ".hdr")


def bare_suffix(path: Path) -> str:
    """Return a file's suffix in lower case, and without .gz after it."""
    return Path(path.name.lower().removesuffix(".gz")).suffix or path.suffix.lower()


def is_physio(path: Path) -> bool:
    """Return whether a file is a BIDS physio table. An unpacked one needs its JSON file."""
    is_unpacked = f"{path.name}.gz".endswith(PHYSIO) and path.with_suffix(".json").is_file()
    return is_unpacked or path.name.endswith(PHYSIO)


def format_of(path: Path) -> str:
    """Return the usual suffix of a file's format. It may be one that no reader knows."""
    if is_physio(path):
        return PHYSIO
    head, suffix = _first_bytes(path), bare_suffix(path)
    for signature, file_format in _SIGNATURES.items():
        if re.match(signature, head):
            return suffix if (suffix, file_format) in _DIALECTS else file_format
    if suffix == ".dat" and _names_a_dat(path.with_suffix(".vhdr")):
        return ".eeg"
    if suffix == ".asc":
        # Other programs also call a table of samples .asc.
        return suffix if _MAYBE_EYELINK.match(head) else ".txt"
    is_curry = suffix == ".dat" and path.with_suffix(".dap").is_file()
    if not is_curry and suffix not in _NO_TABLES and _has_rows(head):
        return ".txt"
    if is_curry or suffix in SHARED_SUFFIXES:
        return _OF_MNE
    return suffix


def _names_a_dat(header: Path) -> bool:
    """Return whether a BrainVision header has its samples in a .dat file, as Analyzer's do."""
    return bool(re.search(rb"(?im)^DataFile *=.*\.dat\s*$", _first_bytes(header)))


def _first_bytes(path: Path) -> bytes:
    """Return a file's first bytes, unpacked. If it cannot be opened, its reader says why."""
    with suppress(OSError, zlib.error):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            is_packed = head.startswith(GZIP_SIGNATURE)
            return zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES) if is_packed else head
    return b""


def _has_rows(head: bytes) -> bool:
    """Return whether the bytes are text in which at least half of the lines have numbers."""
    text = decode(head).text
    lines = text.splitlines()
    with_numbers = sum(bool(_ROW_OF_NUMBERS.search(line)) for line in lines)
    return "\0" not in text and with_numbers >= max(len(lines) / 2, 2)
