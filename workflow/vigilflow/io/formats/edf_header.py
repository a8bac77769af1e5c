"""The header of an EDF or BDF file, checked against the file's size."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import EXPORT_AGAIN, warn_cut_short
from vigilflow.core.limits import require_few_channels
from vigilflow.core.text import decode_field, parse_number
from vigilflow.io.samples import RecordFile

# The header has one block for the file, and one for each signal.
_BLOCK_BYTES = 256
# Each field is given for all signals before the next one is.
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
}


@dataclass(frozen=True)
class SignalHeader:
    """What an EDF header says of one signal, and where it lies in each record."""

    label: str
    unit: str
    # None where the header has no usable range.
    physical: tuple[float, float] | None
    digital: tuple[float, float] | None
    record_samples: int
    first_byte: int

    @property
    def holds_annotations(self) -> bool:
        """Return whether this signal has EDF+ annotations in place of samples."""
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Header:
    """The header of an EDF or BDF file, and the records that the file really holds."""

    sample_bytes: int
    discontinuous: bool
    record_s: float
    signals: list[SignalHeader]
    file: RecordFile
    started: datetime | None


def read_header(path: Path) -> Header:
    """Read the header of an EDF or BDF file, and check it against the file's size."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK_BYTES)
        if fixed.startswith(b"SR_RESEARCH"):
            raise InputError(
                f"{path} is EyeLink's own binary format. Convert it to .asc with edf2asc."
            )
        # Not by the version field, where some of Emotiv's programs write a date.
        if len(fixed) < _BLOCK_BYTES or parse_number(decode_field(fixed[184:192])) is None:
            _refuse(path, "it does not begin like one")
        count = _parse_count(path, fixed[252:256], "number of signals", least=1)
        require_few_channels(path, count)
        described = file.read(_BLOCK_BYTES * count)
    if len(described) < _BLOCK_BYTES * count:
        _refuse(path, "it ends inside its header")
    offset = _BLOCK_BYTES * (count + 1)
    if _parse_count(path, fixed[184:192], "header size", least=0) != offset:
        _refuse(path, f"its header's size does not fit its {count} signals")
    stated = _parse_count(path, fixed[236:244], "number of records", least=-1)
    sample_bytes = 3 if fixed[0] == 255 else 2
    if fixed[0] != 255 and decode_field(fixed[:8]) != "0":
        # The version is what tells BDF's three bytes from EDF's two.
        values = stated * sum(signal.record_samples for signal in _parse_signals(path, described, count, 2))
        is_bdf = fixed[192:197].startswith((b"24BIT", b"BDF+")) or fixed[1:8] == b"BIOSEMI"
        sample_bytes += is_bdf or path.stat().st_size - offset == 3 * values
    signals = _parse_signals(path, described, count, sample_bytes)
    record_s = parse_number(decode_field(fixed[244:252]))
    # A file of annotations alone, such as a hypnogram, has records of no length.
    timeless = record_s == 0 and all(signal.holds_annotations for signal in signals)
    if record_s is None or not (0 < record_s < math.inf or timeless):
        _refuse(path, f"its record duration is '{decode_field(fixed[244:252])}'")
    record_bytes = sample_bytes * sum(signal.record_samples for signal in signals)
    records = _count_records(path, stated, offset, record_bytes)
    discontinuous = fixed[192:197] in (b"EDF+D", b"BDF+D")
    data = RecordFile(path, offset, record_bytes, records)
    return Header(sample_bytes, discontinuous, record_s, signals, data, _start_date(fixed))


def _start_date(fixed: bytes) -> datetime | None:
    """Return the date and time in the header, or None if they cannot be read."""
    try:
        written = datetime.strptime(decode_field(fixed[168:184]), "%d.%m.%y%H.%M.%S")
    except ValueError:
        return None
    # It names no time zone. Any will do that is the same on every machine.
    return written.replace(tzinfo=UTC)


def _refuse(path: Path, cause: str) -> NoReturn:
    """Raise the input error for a damaged header."""
    raise InputError(f"{path} is not a readable EDF or BDF file: {cause}. {EXPORT_AGAIN}")


def _parse_count(path: Path, field: bytes, what: str, least: int) -> int:
    """Return a field's whole number, or raise an input error if it is none or too low."""
    value = parse_number(decode_field(field))
    if value is None or not value.is_integer() or value < least:
        _refuse(path, f"its {what} is {decode_field(field)!r}")
    return int(value)


def _parse_signals(path: Path, described: bytes, count: int, sample_bytes: int) -> list[SignalHeader]:
    """Return the header of each signal."""
    signals, first_byte = [], 0
    for index in range(count):
        fields, at = {}, 0
        for name, width in _SIGNAL_FIELDS.items():
            fields[name] = described[at + index * width : at + (index + 1) * width]
            at += count * width
        samples = _parse_count(path, fields["samples per record"], "samples per record", least=0)
        label, unit = decode_field(fields["label"]), decode_field(fields["unit"])
        physical, digital = _parse_range(fields, "physical"), _parse_range(fields, "digital")
        signals.append(SignalHeader(label, unit, physical, digital, samples, first_byte))
        first_byte += samples * sample_bytes
    return signals


def _parse_range(fields: dict[str, bytes], scale: str) -> tuple[float, float] | None:
    """Return a signal's physical or digital range, or None if it is unusable."""
    low, high = (parse_number(decode_field(fields[f"{scale} {e}"])) for e in ("minimum", "maximum"))
    if low is None or high is None or not 0 < abs(high - low) < 1e100:
        return None
    return low, high


def _count_records(path: Path, stated: int, offset: int, record_bytes: int) -> int:
    """Return the number of whole records in the file, and warn if the header disagrees."""
    data_bytes = path.stat().st_size - offset
    if not 0 < record_bytes <= data_bytes:
        raise InputError(
            f"{path} has a header, but not one whole record of samples. {EXPORT_AGAIN}"
        )
    records, rest = divmod(data_bytes, record_bytes)
    if records < stated:
        warn_cut_short(path, f"it holds {records:,} of the {stated:,} records that it states")
    elif stated <= 0:
        warn_cut_short(path, "its header was never given the number of records")
    elif records > stated or rest:
        warn(
            f"{path} holds {data_bytes / record_bytes:,.2f} records, but states {stated:,}. All "
            "whole ones are read. If the signals look wrong, export it again."
        )
    return records
