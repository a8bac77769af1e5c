"""The parts of an XDF file that are whole. pyxdf allocates what a chunk states, unseen.

The layout is that of https://github.com/sccn/xdf/wiki/Specifications.
"""

import re
from mmap import mmap

from vigilflow.core.limits import MAX_CHANNELS

# The chunks' tags, from https://github.com/sccn/xdf/wiki/Specifications.
_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _BOUNDARY, _FOOTER = range(1, 7)
# A recorder writes this every few seconds, so that a reader can find its way after damage.
_BOUNDARY_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_VALUE_BYTES = {b"int8": 1, b"int16": 2, b"int32": 4, b"float32": 4, b"int64": 8, b"double64": 8}

# A stream's number of channels, and the bytes of each value, which are 0 for text.
_Shape = tuple[int, int]


def whole_spans(content: mmap) -> list[tuple[int, int]]:
    """Return the start and stop byte of each run of whole chunks.

    pyxdf allocates what a chunk states, unseen. After a damaged chunk, the next run begins at the
    next boundary.
    """
    if content[:4] != b"XDF:":
        raise ValueError("it does not begin like one")
    shapes: dict[bytes, _Shape] = {}
    spans, start, at = [], 0, 4
    while at < len(content):
        length, first = _read_length(content, at)
        end = first + length
        if length >= 2 and end <= len(content) and _is_whole_chunk(content, first, end, shapes):
            at = end
            continue
        spans.append((start, at))
        if (mark := content.find(_BOUNDARY_MARK, at)) < 0:
            return spans
        start = at = mark + len(_BOUNDARY_MARK)
    return [*spans, (start, at)]


def _read_length(content: mmap, at: int) -> tuple[int, int]:
    """Return the number that follows its own width at `at`, or -1, and where it ends."""
    width = content[at] if at < len(content) else 0
    end = at + 1 + width
    return int.from_bytes(content[at + 1 : end], "little") if width in (1, 4, 8) else -1, end


def _is_whole_chunk(content: mmap, at: int, end: int, shapes: dict[bytes, _Shape]) -> bool:
    """Return whether a chunk's content fits its tag. A new stream is added to `shapes`."""
    tag, stream = int.from_bytes(content[at : at + 2], "little"), content[at + 2 : at + 6]
    if tag == _BOUNDARY:
        return end - at == 2 + len(_BOUNDARY_MARK)
    if tag not in (_STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _FOOTER):
        # A later version may add tags, but no chunk holds another.
        return (tag != _FILE_HEADER or not shapes) and content.find(_BOUNDARY_MARK, at, end) < 0
    if tag == _STREAM_HEADER and end - at > 6 and stream not in shapes:
        shapes[stream] = _stream_shape(content[at + 6 : end])
        return True
    if stream not in shapes or end - at < 6:
        return False
    if tag == _SAMPLES:
        return _samples_end(content, at + 6, end, shapes[stream]) == end
    return tag == _FOOTER or (tag == _CLOCK_OFFSET and end - at == 22)


def _samples_end(content: mmap, at: int, end: int, shape: _Shape) -> int:
    """Return the byte at which a chunk's samples end, or -1 if they are damaged."""
    (count, at), (channels, value_bytes) = _read_length(content, at), shape
    for _ in range(count):
        # Each sample begins with the size of its stamp.
        if at >= end or content[at] not in (0, 8):
            return -1
        at += 1 + content[at] + channels * value_bytes
        for _ in range(0 if value_bytes else channels):
            length, at = _read_length(content, at)
            if length < 0:
                return -1
            at += length
    return at if count >= 0 else -1


def _stream_shape(xml: bytes) -> _Shape:
    """Return the number of channels and the bytes of a value, from a stream's header."""
    count = re.search(rb"<channel_count>\s*([0-9]+)", xml)
    value = re.search(rb"<channel_format>(\w+)", xml)
    if not count or not value:
        raise ValueError("a stream's header is damaged")
    if int(count[1]) > MAX_CHANNELS:
        raise ValueError(f"a stream is over the limit of {MAX_CHANNELS:,} channels")
    return int(count[1]), _VALUE_BYTES.get(value[1], 0)
