"""Reading a recording from a session's folder, an XDF file or any file that MNE opens."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bci_rehab.errors import RehabError
from bci_rehab.signals.amplifier import AmplifierProfile
from bci_rehab.signals.channels import canonical, is_auxiliary
from bci_rehab.signals.description import Channel
from bci_rehab.signals.nirs import Haemoglobin
from bci_rehab.signals.recording import Event, Recording, Signal
from bci_rehab.storage.recorder import RECORDING
from bci_rehab.storage.xdf_reader import read_tracks, to_recording

_NIRS_KINDS = {"fnirs_cw_amplitude": "intensity", "fnirs_od": "density", "hbo": "hbo", "hbr": "hbr"}
_USUAL_DISTANCE_M = 0.03


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    if not path.exists():
        raise RehabError(f"{path} does not exist. Check the name and the folder.")
    try:
        yield
    except RehabError:
        raise
    except Exception as error:  # the readers of a dozen formats raise whatever they meet
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise RehabError(
            f"{path} cannot be read as a recording ({cause}). Check that it is complete, "
            "or export it again as EDF, FIF or XDF."
        ) from error


def read_recording(path: Path, profiles: Sequence[AmplifierProfile] = ()) -> Recording:
    """Read EEG in volts, fNIRS as haemoglobin in mol/L, and events."""
    with _readable(path):
        if (path / RECORDING).is_file() or path.suffix.lower() == ".xdf":
            file = path / RECORDING if path.is_dir() else path
            return to_recording(read_tracks(file, profiles)[0], str(path))[0]
        import mne

        with mne.use_log_level("error"):
            return _from_raw(mne.io.read_raw(path, preload=True), str(path))


def _from_raw(raw: Any, name: str) -> Recording:
    types, sfreq, data = raw.get_channel_types(), raw.info["sfreq"], raw.get_data()
    rows = [
        index
        for index, label in enumerate(raw.ch_names)
        if types[index] == "eeg" and not is_auxiliary(label) and label not in raw.info["bads"]
    ]
    names = [canonical(raw.ch_names[index]) for index in rows]
    eeg = Signal(names, sfreq, data[rows], raw.times) if rows else None
    convert = Haemoglobin(
        [_nirs_channel(c, t) for c, t in zip(raw.info["chs"], types, strict=True)]
    )
    nirs = Signal(convert.names, sfreq, convert(data), raw.times) if convert.names else None
    events = [
        Event(
            float(a["onset"] - raw.first_time), str(a["description"]).strip(), float(a["duration"])
        )
        for a in raw.annotations
    ]
    return Recording(name, eeg, nirs, events)


def _nirs_channel(channel: Any, mne_type: str) -> Channel:
    name, loc = channel["ch_name"], np.nan_to_num(channel["loc"])
    if mne_type not in _NIRS_KINDS:
        return Channel(name)
    distance_m = math.dist(loc[3:6], loc[6:9]) or _USUAL_DISTANCE_M
    return Channel(name, _NIRS_KINDS[mne_type], 1.0, name.split()[0], loc[9], distance_m)
