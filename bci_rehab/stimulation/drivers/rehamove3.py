"""Hasomed RehaMove3, mid-level. Its watchdog ends output after 2 s without a poll."""

from bci_rehab.stimulation.commands import Move3, move3_update
from bci_rehab.stimulation.drivers.base import FramedDriver
from bci_rehab.stimulation.framing import Frame, ScienceMode3
from bci_rehab.stimulation.link import DeviceFault, Link
from bci_rehab.stimulation.profile import Dose

_CONNECT_S = 3.0
_ELECTRODE_RESULT = 10
_ELECTRODE = "The stimulator reports an electrode fault. Check the electrodes and their cables."


class RehaMove3(FramedDriver):
    """Drives one channel at a time.

    The device stays initialised between bursts, since raising its high voltage
    takes about 40 ms. A burst ends with Ml_stop; the next poll initialises again.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link, ScienceMode3())
        self._initialised = False

    def open(self) -> None:
        self._link.open(baudrate=3_000_000, stopbits=2, rtscts=True)
        self._codec = ScienceMode3()
        deadline = self._link.now() + _CONNECT_S
        while True:  # the device may still be starting
            try:
                self.off()
                return self.poll()
            except DeviceFault:
                if self._link.now() > deadline:
                    raise
                self._link.wait(0.1)

    def stimulate(self, output: int, dose: Dose, current_ma: float) -> None:
        self._initialise()
        self._running = True
        self._ask(
            Move3.UPDATE, move3_update(output, dose.frequency_hz, dose.pulse_width_us, current_ma)
        )

    def off(self) -> None:
        self._running = self._initialised = False
        self._ask(Move3.STOP)

    def poll(self) -> None:
        self._initialise()
        reply = self._ask(Move3.GET_DATA, b"\x02")
        if len(reply) != 2:
            raise DeviceFault("The stimulator's answer is not a RehaMove3's. Check the profile.")
        if reply[1] & 0x0F:
            raise DeviceFault(_ELECTRODE)
        self._check_running(bool(reply[1] & 0x10))

    def _initialise(self) -> None:
        if not self._initialised:
            self._ask(Move3.INIT, b"\0")
            self._initialised = True

    def _check_result(self, result: int) -> None:
        if result == _ELECTRODE_RESULT:
            raise DeviceFault(_ELECTRODE)
        super()._check_result(result)

    def _check_unprompted(self, frame: Frame) -> None:
        if frame.command in (Move3.ERROR, Move3.UNKNOWN):
            raise DeviceFault("The stimulator reports an internal fault. Switch it off and on.")
