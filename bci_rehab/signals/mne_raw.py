"""A signal as MNE's Raw, whose samples are evenly spaced."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bci_rehab.signals.recording import Event, Signal


def to_raw(signal: Signal, events: Sequence[Event]) -> Any:
    """Each event is tied to its sample, so it stays aligned across gaps and a drifting rate."""
    import mne

    types = [name[-3:] if name.endswith((" hbo", " hbr")) else "eeg" for name in signal.names]
    raw = mne.io.RawArray(
        signal.data, mne.create_info(signal.names, signal.sfreq, types), verbose="error"
    )
    inside = [event for event in events if signal.times[0] <= event.onset <= signal.times[-1]]
    onsets = np.searchsorted(signal.times, [event.onset - 0.5 / signal.sfreq for event in inside])
    return raw.set_annotations(
        mne.Annotations(onsets / signal.sfreq, 0.0, [e.label for e in inside])
    )
