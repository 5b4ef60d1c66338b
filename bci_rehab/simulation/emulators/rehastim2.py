"""An emulated RehaStim2: handshake, channel-list mode, watchdog and faults."""

import struct

from bci_rehab.simulation.emulators.base import Device, Pulses
from bci_rehab.stimulation.commands import Stim2
from bci_rehab.stimulation.framing import Frame, ScienceMode2

_WATCHDOG_S, _CALL_S = 1.2, 0.5
_OK, _BAD_FRAME, _BAD_VALUE, _WRONG_STATE = b"\0", b"\xff", b"\xfe", b"\xfd"
_ERRORS = {"emergency": b"\xff", "electrode": b"\xfe"}
_IDLE, _INITIALISED, _RUNNING = 0, 1, 2


class RehaStim2Device(Device):
    """Its state is None while no host is connected."""

    def __init__(self) -> None:
        super().__init__()
        self._codec = ScienceMode2()
        self._state: int | None = None
        self._number = 0
        self._heard = self._called = float("-inf")
        self._channels: list[int] = []
        self._frequency_hz = 0.0

    def reset(self, now: float) -> None:
        super().reset(now)
        self._state, self._called = None, float("-inf")

    def _step(self, data: bytes, now: float) -> bytes:
        if self._state is not None and now - self._heard > _WATCHDOG_S:
            self.reset(now)
        replies = [reply for frame in self._codec.feed(data) if (reply := self._answer(frame, now))]
        if self._state == _RUNNING and self.fault in _ERRORS:
            self._halt(now)
            replies.append(self._unprompted(Stim2.ERROR, _ERRORS[self.fault]))
        if self._state is None and now - self._called >= _CALL_S:
            self._called = now
            replies.append(self._unprompted(Stim2.INIT, b"\x01"))
        return b"".join(map(self._codec.encode, replies))

    def _unprompted(self, command: int, data: bytes) -> Frame:
        self._number = (self._number + 1) % 256
        return Frame(self._number, command, data)

    def _halt(self, now: float) -> None:
        self._state = _IDLE
        self._deliver(now)

    def _answer(self, frame: Frame, now: float) -> Frame | None:
        if self._state is None:
            if frame == Frame(self._number, Stim2.INIT_ACK, _OK):
                self._state, self._heard = _IDLE, now
            return None
        if not frame.valid:
            return Frame(frame.number, (frame.command + 1) % 256, _BAD_FRAME)
        self._heard = now
        match frame.command:
            case Stim2.WATCHDOG | Stim2.INIT_ACK:
                return None
            case Stim2.GET_MODE:
                result = _OK + bytes([self._state])
            case Stim2.INIT_LIST:
                result = self._init_list(frame.data)
            case Stim2.START_LIST:
                result = self._start_list(frame.data, now)
            case Stim2.STOP_LIST:
                self._halt(now)
                result = _OK
            case _:
                return Frame(frame.number, Stim2.UNKNOWN, bytes([frame.command]))
        return Frame(frame.number, frame.command + 1, result)

    def _init_list(self, data: bytes) -> bytes:
        if self._state != _IDLE:
            return _WRONG_STATE
        if len(data) != 7 or not data[1] or not 14 <= (period := int.from_bytes(data[4:6])) <= 2048:
            return _BAD_VALUE
        self._channels = [bit + 1 for bit in range(8) if data[1] >> bit & 1]
        self._frequency_hz, self._state = 1000 / (period / 2 + 1), _INITIALISED
        return _OK

    def _start_list(self, data: bytes, now: float) -> bytes:
        if self._state == _IDLE:
            return _WRONG_STATE
        if len(data) != 4 * len(self._channels):
            return _BAD_VALUE
        fields = list(struct.iter_unpack(">BHB", data))
        if any(mode > 2 or width > 500 or current > 130 for mode, width, current in fields):
            return _BAD_VALUE
        self._state = _RUNNING
        pulses = [
            Pulses(channel, current, width, self._frequency_hz)
            for channel, (_, width, current) in zip(self._channels, fields, strict=True)
        ]
        if self.fault not in _ERRORS:
            self._deliver(now, *pulses)
        return _OK
