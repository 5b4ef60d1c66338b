"""Our own marker stream: cues, decisions and stimulations, for other programs."""

import uuid

from bci_rehab.acquisition.network import lsl

MARKERS = "bci-rehab-markers"


class MarkerOutlet:
    """One text marker per sample."""

    def __init__(self) -> None:
        info = lsl().StreamInfo(MARKERS, "Markers", 1, 0.0, "string", uuid.uuid4().hex)
        self._outlet = lsl().StreamOutlet(info)

    def push(self, label: str, at: float) -> None:
        """Send a marker with the time at which the thing happened."""
        self._outlet.push_sample([label], at)

    def close(self) -> None:
        """Take the stream off the network."""
        self._outlet = None
