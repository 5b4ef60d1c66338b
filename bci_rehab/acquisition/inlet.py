"""A thread that pulls one LSL stream, and finds it again after it was lost."""

import contextlib
import threading
from collections.abc import Sequence
from typing import Any

from bci_rehab.acquisition.feed import Feed
from bci_rehab.acquisition.network import clock, lsl
from bci_rehab.signals.amplifier import AmplifierProfile
from bci_rehab.signals.description import Stream, describe

_TIMEOUT_S = 2.0
_PULL_S = 0.05
_RETRY_S = 0.3


def lsl_failures() -> tuple[type[Exception], ...]:
    """What pylsl raises when a source is gone or silent."""
    return lsl().util.LostError, lsl().util.TimeoutError


class Inlet:
    """Describes a stream at once; its samples flow into ``feed`` after :meth:`start`.

    LSL's own recovery is off: it needs a source id that is unique, hides the loss,
    and would accept a source that came back with other channels.
    """

    def __init__(self, info: Any, profiles: Sequence[AmplifierProfile]) -> None:
        self._profiles = profiles
        self._inlet, self._described = self._describe(info)
        self.feed = Feed(self._described, clock)
        self._offset_s = 0.0
        self._closing = threading.Event()
        self._subscribed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        """Subscribe in the background."""
        self._thread.start()

    def wait_subscribed(self) -> None:
        """Wait until nothing that the source sends can be missed."""
        self._subscribed.wait(2 * _TIMEOUT_S)

    def close(self) -> None:
        """Take what has arrived, and stop."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_TIMEOUT_S)

    def _describe(self, info: Any) -> tuple[Any, Stream]:
        inlet = lsl().StreamInlet(info, recover=False, as_numpy=True)
        return inlet, describe(inlet.info(_TIMEOUT_S).as_xml(), self._profiles)

    def _run(self) -> None:
        while self._inlet is not None or self._find_again():
            with contextlib.suppress(*lsl_failures()):
                self._inlet.open_stream(_TIMEOUT_S)
                self._subscribed.set()
                self._offset_s = self._inlet.time_correction(_TIMEOUT_S)
                self.feed.reconnected()
                self._pull()
            self._inlet, self.feed.connected = None, False
            self._subscribed.set()

    def _pull(self) -> None:
        synced = clock()
        while True:
            closing = self._closing.is_set()
            values, stamps = self._inlet.pull_chunk(0.0 if closing else _PULL_S, min_samples=1)
            if len(stamps):
                self.feed.deliver(values, stamps + self._offset_s)
            if closing and len(stamps) < 1024:
                return
            if clock() - synced > 1:
                synced = clock()
                with contextlib.suppress(lsl().util.TimeoutError):
                    self._offset_s = self._inlet.time_correction(0.0)

    def _find_again(self) -> bool:
        was = self._described
        while not self._closing.is_set():
            for info in lsl().resolve_streams(_RETRY_S):
                if (info.name(), info.type(), info.source_id()) != (
                    was.name,
                    was.type,
                    was.source_id,
                ):
                    continue
                with contextlib.suppress(*lsl_failures(), ValueError):
                    inlet, now = self._describe(info)
                    if (now.channels, now.sfreq, now.format) == (
                        was.channels,
                        was.sfreq,
                        was.format,
                    ):
                        self._inlet = inlet
                        return True
        return False
