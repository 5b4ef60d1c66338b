"""Hasomed RehaStim2 in ScienceMode2. Its watchdog ends output after 1.2 s of silence."""

from bci_rehab.stimulation.commands import Stim2, stim2_list, stim2_pulse
from bci_rehab.stimulation.drivers.base import FramedDriver
from bci_rehab.stimulation.framing import Frame, ScienceMode2
from bci_rehab.stimulation.link import DeviceFault, Link
from bci_rehab.stimulation.profile import Dose

_HANDSHAKE_S = 3.0
_RUNNING = b"\x02"
_ERRORS = {
    b"\xff": "The stimulator's emergency switch is pressed or unplugged. Release or connect it.",
    b"\xfe": "The stimulator reports an electrode fault. Check the electrodes and their cables.",
}


class RehaStim2(FramedDriver):
    """Drives one channel at a time in channel-list mode."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, ScienceMode2())

    def open(self) -> None:
        self._link.open(baudrate=460800, parity="E")
        self._codec, self._running = ScienceMode2(), False
        # A device that is still connected acknowledges Stop. Otherwise it calls with Init.
        number = self._send(Stim2.STOP_LIST)
        deadline = self._link.now() + _HANDSHAKE_S
        while self._link.now() < deadline:
            frames = [frame for frame in self._codec.feed(self._link.read()) if frame.valid]
            if frames and frames[-1] == Frame(number, Stim2.STOP_LIST + 1, b"\0"):
                return self.poll()
            if calls := [frame for frame in frames if frame.command == Stim2.INIT]:
                if calls[-1].data != b"\x01":
                    raise DeviceFault("The stimulator's ScienceMode version is not supported.")
                self._link.write(self._codec.encode(Frame(calls[-1].number, Stim2.INIT_ACK, b"\0")))
            if frames:
                number = self._send(Stim2.STOP_LIST)
            self._link.wait(0.002)
        raise DeviceFault(
            "The RehaStim2 does not answer. Switch it on, choose ScienceMode on its screen "
            "and check the cable."
        )

    def stimulate(self, output: int, dose: Dose, current_ma: float) -> None:
        if not self._running:
            self._ask(Stim2.INIT_LIST, stim2_list([output], dose.frequency_hz))
            self._running = True
        self._ask(Stim2.START_LIST, stim2_pulse(dose.pulse_width_us, current_ma))

    def off(self) -> None:
        self._running = False
        self._ask(Stim2.STOP_LIST)

    def poll(self) -> None:
        self._check_running(self._ask(Stim2.GET_MODE) == _RUNNING)

    def _check_unprompted(self, frame: Frame) -> None:
        if frame.command == Stim2.INIT:
            raise DeviceFault("The stimulator restarted. Check its power and its cable.")
        if frame.command in (Stim2.ERROR, Stim2.UNKNOWN):
            other = "The stimulator reports an internal fault. Switch it off and on."
            raise DeviceFault(_ERRORS.get(frame.data, other))
