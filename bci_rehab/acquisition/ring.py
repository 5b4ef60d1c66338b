"""The newest samples of a stream."""

import threading
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Samples:
    """``values`` is (channels, samples); ``end`` counts the stream's samples up to the last."""

    values: np.ndarray
    stamps: np.ndarray
    end: int


class Ring:
    """A ring buffer that one thread fills and others read."""

    def __init__(self, n_channels: int, capacity: int) -> None:
        self._values = np.zeros((capacity, n_channels))
        self._stamps = np.zeros(capacity)
        self._grown = threading.Condition()
        self.count = 0

    def append(self, values: np.ndarray, stamps: np.ndarray) -> None:
        """Add (samples, channels) with their time stamps."""
        capacity = len(self._stamps)
        with self._grown:
            slots = np.arange(self.count, self.count + len(stamps))[-capacity:] % capacity
            self._values[slots], self._stamps[slots] = values[-capacity:], stamps[-capacity:]
            self.count += len(stamps)
            self._grown.notify_all()

    def latest(self, n_samples: int) -> Samples:
        """A copy of the newest samples; fewer if there are not yet so many."""
        with self._grown:
            slots = self._newest(n_samples)
            return Samples(self._values[slots].T, self._stamps[slots], self.count)

    def latest_stamps(self, n_samples: int) -> np.ndarray:
        """A copy of the newest stamps alone."""
        with self._grown:
            return self._stamps[self._newest(n_samples)]

    def _newest(self, n_samples: int) -> np.ndarray:
        n_samples = min(n_samples, self.count, len(self._stamps))
        return np.arange(self.count - n_samples, self.count) % len(self._stamps)

    def wait_for(self, count: int, timeout_s: float) -> bool:
        """Wait until ``count`` samples have arrived in all, and say whether they have."""
        with self._grown:
            return self._grown.wait_for(lambda: self.count >= count, timeout_s)
