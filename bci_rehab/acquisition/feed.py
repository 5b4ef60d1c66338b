"""A stream as the rest of the program sees it: on our clock, buffered, and passed on."""

import queue
import time
from collections.abc import Callable

import numpy as np

from bci_rehab.acquisition.ring import Ring
from bci_rehab.signals.description import Stream

Sink = Callable[[np.ndarray, np.ndarray], None]
"""Takes (samples, channels) as they were sent, and their stamps on our clock."""

_BUFFER_S = 30.0
_FOREIGN_CLOCK_S = 30.0
_SAME_WALL_CLOCK_S = 1.0


class Feed:
    """Takes one stream's chunks. Samples go to ``ring`` and markers to :meth:`markers`."""

    def __init__(self, stream: Stream, clock: Callable[[], float]) -> None:
        self.stream = stream
        self.ring = Ring(len(stream.channels), max(1, round(_BUFFER_S * stream.sfreq)))
        self.arrived_at = float("-inf")
        self.first_stamp: float | None = None
        self.connected = True
        self.sink: Sink = lambda values, stamps: None
        self._clock = clock
        self._is_markers = stream.kind == "markers"
        self._markers: queue.SimpleQueue[tuple[float, str]] = queue.SimpleQueue()
        self._epoch_s: float | None = None

    def reconnected(self) -> None:
        """The source is back, perhaps with another clock."""
        self._epoch_s, self.connected = None, True

    def deliver(self, values: np.ndarray, stamps: np.ndarray) -> None:
        """Take (samples, channels), whose stamps LSL has corrected as far as it can."""
        now = self._clock()
        if self._epoch_s is None:
            self._epoch_s = _epoch(float(stamps[-1]), now)
        stamps = stamps + self._epoch_s
        if self.first_stamp is None:
            self.first_stamp = float(stamps[0])
        self.sink(values, stamps)
        self.arrived_at = now
        if not self._is_markers:
            self.ring.append(values, stamps)
            return
        for value, stamp in zip(values[:, 0], stamps, strict=True):
            label = value.decode(errors="replace") if isinstance(value, bytes) else f"{value:.15g}"
            self._markers.put((float(stamp), label.strip()))

    def markers(self) -> list[tuple[float, str]]:
        """The stamps and labels of the markers that came since the last call."""
        return [self._markers.get() for _ in range(self._markers.qsize())]


def _epoch(stamp: float, now: float) -> float:
    """What to add to stamps that are not on any LSL clock, such as Unix times."""
    if abs(stamp - now) < _FOREIGN_CLOCK_S:
        return 0.0
    wall = time.time()
    return now - (wall if abs(stamp - wall) < _SAME_WALL_CLOCK_S else stamp)
