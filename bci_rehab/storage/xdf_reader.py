"""Reading XDF files, ours and other programs', up to the last whole chunk."""

import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyxdf

from bci_rehab.errors import RehabError
from bci_rehab.signals.amplifier import AmplifierProfile
from bci_rehab.signals.description import Stream, describe
from bci_rehab.signals.nirs import Haemoglobin
from bci_rehab.signals.recording import Event, Recording, Signal
from bci_rehab.signals.timing import dejitter, measure_rate
from bci_rehab.storage import xdf

logging.getLogger("pyxdf").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Track:
    """One stream of a file: ``values`` is (samples, channels), as sent."""

    stream: Stream
    values: np.ndarray
    stamps: np.ndarray


def read_tracks(path: Path, profiles: Sequence[AmplifierProfile] = ()) -> tuple[list[Track], bool]:
    """A file's streams, and whether it was closed in order."""
    content = path.read_bytes()
    if not xdf.MAGIC.startswith(content[:4]):
        raise RehabError(f"{path} is not an XDF file. Check the file's name and origin.")
    headers, footers, end = {}, 0, 0
    for tag, start, end in xdf.whole_chunks(content):
        footers += tag == xdf.STREAM_FOOTER
        if tag == xdf.STREAM_HEADER:
            number = int.from_bytes(content[start : start + 4], "little")
            headers[number] = content[start + 4 : end].decode(errors="replace")
    if not headers:
        return [], False
    loaded = pyxdf.load_xdf(io.BytesIO(content[:end]), dejitter_timestamps=False)[0]
    tracks = []
    for item in loaded:
        stream = describe(headers[item["info"]["stream_id"]], profiles)
        values = np.asarray(item["time_series"]).reshape(-1, len(stream.channels))
        tracks.append(Track(stream, values, np.asarray(item["time_stamps"], float)))
    return tracks, footers == len(headers)


def _only(tracks: Sequence[Track], kind: str, name: str) -> Track | None:
    found = [track for track in tracks if track.stream.kind == kind and len(track.stamps)]
    if len(found) > 1:
        raise RehabError(
            f"{name} holds {len(found)} {kind} streams: {', '.join(t.stream.name for t in found)}. "
            "Record only the one to be decoded."
        )
    return found[0] if found else None


def _sample_times(track: Track, origin: float) -> tuple[float, np.ndarray]:
    rate = measure_rate(track.stamps, track.stream.sfreq)[0]
    return rate, dejitter(track.stamps, rate) - origin


def to_recording(tracks: Sequence[Track], name: str) -> tuple[Recording, float]:
    """The EEG, haemoglobin and events of a file, and the stamp that is their time 0."""
    eeg_track, nirs_track = _only(tracks, "eeg", name), _only(tracks, "nirs", name)
    first = eeg_track or nirs_track
    origin = float(first.stamps[0]) if first else 0.0
    eeg = nirs = None
    if eeg_track:
        rows, names, scales = eeg_track.stream.eeg_channels()
        data = eeg_track.values.T[rows] * np.array(scales)[:, None]
        eeg = Signal(names, eeg_track.stream.sfreq, data, _sample_times(eeg_track, origin)[1])
    if nirs_track and (convert := Haemoglobin(nirs_track.stream.channels)).names:
        rate, times = _sample_times(nirs_track, origin)
        nirs = Signal(convert.names, rate, convert(nirs_track.values.T), times)
    events = [
        Event(stamp - origin, value.strip() if isinstance(value, str) else f"{value:.15g}")
        for track in tracks
        if track.stream.kind == "markers"
        for value, stamp in zip(track.values[:, 0].tolist(), track.stamps.tolist(), strict=True)
    ]
    return Recording(name, eeg, nirs, sorted(events, key=lambda event: event.onset)), origin
