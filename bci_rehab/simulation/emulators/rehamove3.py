"""An emulated RehaMove3 at its mid level.

Where the documents are silent it is strict: a second Ml_init is refused, a pulse
must be charge-balanced, and an electrode fault shows until Ml_stop.
"""

import struct

from bci_rehab.simulation.emulators.base import Device, Pulses
from bci_rehab.stimulation.commands import Move3
from bci_rehab.stimulation.framing import Frame, ScienceMode3

_WATCHDOG_S = 2.0
_OK, _BAD_FRAME, _BAD_VALUE, _NOT_INITIALISED, _UNKNOWN = b"\0", b"\x01", b"\x02", b"\x07", b"\x0b"


def _parse_update(data: bytes) -> list[Pulses]:
    pulses, at = [], 1
    for channel in (bit + 1 for bit in range(4) if data[0] >> bit & 1):
        head, period = struct.unpack_from(">BH", data, at)
        words = struct.unpack_from(f">{(head >> 4) + 1}I", data, at + 3)
        points = [(word >> 20, ((word >> 10 & 0x3FF) - 300) / 2) for word in words]
        if sum(us * ma for us, ma in points) or period < 2:
            raise ValueError("unbalanced pulse or no period")
        pulses.append(Pulses(channel, points[0][1], points[0][0], 2000 / (period >> 1)))
        at += 3 + 4 * len(words)
    if at != len(data):
        raise ValueError("wrong length")
    return pulses


class RehaMove3Device(Device):
    """After its watchdog has fired, an update restarts it with no new init."""

    def __init__(self) -> None:
        super().__init__()
        self._codec = ScienceMode3()
        self._initialised = False
        self._faulty_mask = 0
        self._heard = float("-inf")

    def reset(self, now: float) -> None:
        super().reset(now)
        self._initialised, self._faulty_mask = False, 0

    def _step(self, data: bytes, now: float) -> bytes:
        if now - self._heard > _WATCHDOG_S:
            self._deliver(now)
        if self.fault == "electrode":
            self._faulty_mask |= sum(1 << pulses.output - 1 for pulses in self.active)
            self._deliver(now)
        return b"".join(self._codec.encode(self._answer(f, now)) for f in self._codec.feed(data))

    def _answer(self, frame: Frame, now: float) -> Frame:
        if not frame.valid:
            return Frame(frame.number, Move3.ERROR, _BAD_FRAME)
        match frame.command:
            case Move3.INIT:
                result = _NOT_INITIALISED if self._initialised else _OK
                self._initialised = True
            case Move3.STOP:
                self.reset(now)
                result = _OK
            case Move3.UPDATE | Move3.GET_DATA if not self._initialised:
                result = _NOT_INITIALISED
            case Move3.UPDATE:
                result = self._update(frame.data, now)
            case Move3.GET_DATA:
                self._heard = now
                result = _OK + bytes([2, bool(self.active) << 4 | self._faulty_mask])
            case _:
                return Frame(frame.number, Move3.UNKNOWN, _UNKNOWN)
        return Frame(frame.number, frame.command + 1, result)

    def _update(self, data: bytes, now: float) -> bytes:
        try:
            pulses = _parse_update(data)
        except (ValueError, IndexError, struct.error):
            return _BAD_VALUE
        self._heard = now
        if self.fault == "electrode":
            self._faulty_mask |= data[0] & 0x0F
        else:
            self._deliver(now, *pulses)
        return _OK
