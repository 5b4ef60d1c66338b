"""The chunks of an XDF 1.0 file: writing them, and finding the whole ones in a cut file."""

import struct
from collections.abc import Iterator

import numpy as np

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, STREAM_FOOTER = 1, 2, 3, 4, 6
_DTYPES = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
}


def _counted(count: int) -> bytes:
    return struct.pack("<BI", 4, count)


def _chunk(tag: int, content: bytes, stream_id: int | None = None) -> bytes:
    head = struct.pack("<H", tag) + (b"" if stream_id is None else struct.pack("<I", stream_id))
    return _counted(len(head) + len(content)) + head + content


def file_header() -> bytes:
    """The start of a file."""
    return MAGIC + _chunk(FILE_HEADER, b'<?xml version="1.0"?><info><version>1.0</version></info>')


def stream_header(stream_id: int, xml: str, now: float) -> bytes:
    """Declare a stream whose stamps are already on the recording computer's clock."""
    offset = _chunk(CLOCK_OFFSET, struct.pack("<dd", now, 0.0), stream_id)
    return _chunk(STREAM_HEADER, xml.encode(), stream_id) + offset


def samples(stream_id: int, channel_format: str, values: np.ndarray, stamps: np.ndarray) -> bytes:
    """A chunk of (samples, channels), each sample with its own stamp. Text is given as bytes."""
    if channel_format == "string":
        body = b"".join(
            struct.pack("<Bd", 8, stamp) + b"".join(_counted(len(text)) + text for text in row)
            for row, stamp in zip(values, stamps, strict=True)
        )
    else:
        layout = [
            ("size", "u1"),
            ("stamp", "<f8"),
            ("x", _DTYPES[channel_format], values.shape[1:]),
        ]
        rows = np.empty(len(stamps), layout)
        rows["size"], rows["stamp"], rows["x"] = 8, stamps, values
        body = rows.tobytes()
    return _chunk(SAMPLES, _counted(len(stamps)) + body, stream_id)


def stream_footer(stream_id: int, first: float, last: float, count: int) -> bytes:
    """The end of a stream; a file without these was interrupted."""
    xml = (
        f"<info><first_timestamp>{first}</first_timestamp><last_timestamp>{last}</last_timestamp>"
        f"<sample_count>{count}</sample_count></info>"
    )
    return _chunk(STREAM_FOOTER, xml.encode(), stream_id)


def whole_chunks(content: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the tag, start and end of each chunk's content, up to the first broken one."""
    at = len(MAGIC)
    while at < len(content) and (width := content[at]) in (1, 4, 8):
        start = at + 1 + width
        at = start + int.from_bytes(content[start - width : start], "little")
        if not start + 2 <= at <= len(content):
            return
        yield int.from_bytes(content[start : start + 2], "little"), start + 2, at
