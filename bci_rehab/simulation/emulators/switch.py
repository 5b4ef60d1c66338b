"""An emulated relay board and trigger box. Both hold their state for ever."""

from bci_rehab.simulation.emulators.base import Device, Pulses


class RelayDevice(Device):
    """An LCUS-type board: ``A0``, relay, state, checksum."""

    def __init__(self) -> None:
        super().__init__()
        self._last = b""

    def _step(self, data: bytes, now: float) -> bytes:
        for byte in data:
            self._last = frame = (self._last + bytes([byte]))[-4:]
            if len(frame) == 4 and frame[0] == 0xA0 and frame[3] == sum(frame[:3]) & 0xFF:
                others = [pulses for pulses in self.active if pulses.output != frame[1]]
                self._deliver(now, *others, *([Pulses(frame[1])] if frame[2] == 1 else []))
        return b""


class TriggerBoxDevice(Device):
    """Each byte sets eight lines; any high line counts as output."""

    def _step(self, data: bytes, now: float) -> bytes:
        for byte in data:
            self._deliver(now, *([Pulses(byte)] if byte else []))
        return b""
