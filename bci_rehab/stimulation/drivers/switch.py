"""Relays and trigger boxes. They only switch, answer nothing and have no watchdog."""

from bci_rehab.stimulation.commands import relay_frame
from bci_rehab.stimulation.drivers.base import Driver
from bci_rehab.stimulation.link import DeviceFault, Link
from bci_rehab.stimulation.profile import Dose, StimulatorProfile

_STUCK_S = 0.2
_REPEAT_S = 0.1
# Some relay boards drop a command that follows another at once.
_BETWEEN_RELAYS_S = 0.02


class Switch(Driver):
    """Closes a relay, or raises a trigger box's lines."""

    def __init__(self, link: Link, profile: StimulatorProfile) -> None:
        super().__init__(link)
        self._profile = profile
        self._output: int | None = None
        self._written_at = 0.0

    def open(self) -> None:
        self._link.open(baudrate=self._profile.baudrate)
        # A board that restarts when its port opens hears nothing for a while.
        settled = self._link.now() + self._profile.settle_s
        self._all_off()
        while self._link.now() < settled:
            self._link.wait(_REPEAT_S)
            self._all_off()
        deadline = self._link.now() + _STUCK_S
        while self._link.unsent() and self._link.now() <= deadline:
            self._link.wait(0.005)
        self.poll()

    def stimulate(self, output: int, dose: Dose, current_ma: float) -> None:
        if self._output is None:
            self._output = output
            self._write(self._frame(output, True))

    def off(self) -> None:
        if self._output is None:
            self._all_off()
        else:
            self._write(self._frame(self._output, False))
            self._output = None

    def poll(self) -> None:
        self._link.read()  # shows an unplugged port; what a board may say has no meaning
        if self._link.unsent() and self._link.now() - self._written_at > _STUCK_S:
            raise DeviceFault("The switch takes no commands. Check its cable.")

    def _all_off(self) -> None:
        frames = dict.fromkeys(self._frame(n, False) for n in self._profile.outputs.values())
        for index, frame in enumerate(frames):
            self._link.wait(_BETWEEN_RELAYS_S if index else 0)
            self._write(frame)
        self._output = None

    def _write(self, frame: bytes) -> None:
        self._link.write(frame)
        self._written_at = self._link.now()

    def _frame(self, output: int, on: bool) -> bytes:
        profile = self._profile
        if profile.on_hex and profile.off_hex:
            return bytes.fromhex(profile.on_hex if on else profile.off_hex)
        if profile.driver == "relay":
            return relay_frame(output, on)
        return bytes([output if on else profile.off_value])
