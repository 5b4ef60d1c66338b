"""What every driver does, and the exchange of frames that Hasomed's devices share."""

from abc import ABC, abstractmethod

from bci_rehab.stimulation.framing import Codec, Frame
from bci_rehab.stimulation.link import DeviceFault, Link
from bci_rehab.stimulation.profile import Dose

ACK_TIMEOUT_S = 0.2


class Driver(ABC):
    """Speaks to one device. Any method but ``close`` may raise DeviceFault.

    A driver has no thread: a device's watchdog is fed only while the guard polls.
    """

    def __init__(self, link: Link) -> None:
        self._link = link

    @abstractmethod
    def open(self) -> None:
        """Connect, or connect again, and leave every output off."""

    @abstractmethod
    def stimulate(self, output: int, dose: Dose, current_ma: float) -> None:
        """Start an output at ``current_ma``, or change the current of the running one."""

    @abstractmethod
    def off(self) -> None:
        """Switch every output off."""

    @abstractmethod
    def poll(self) -> None:
        """Check that the device is well and does what it was told."""

    def close(self) -> None:
        """Let go of the port."""
        self._link.close()


class FramedDriver(Driver):
    """Sends one command at a time and waits for its acknowledgement."""

    def __init__(self, link: Link, codec: Codec) -> None:
        super().__init__(link)
        self._codec = codec
        self._number = 0
        self._running = False

    @abstractmethod
    def _check_unprompted(self, frame: Frame) -> None:
        """Raise DeviceFault if a frame that answers nothing reports one."""

    def _send(self, command: int, data: bytes = b"") -> int:
        self._number = (self._number + 1) % self._codec.numbers
        self._link.write(self._codec.encode(Frame(self._number, command, data)))
        return self._number

    def _ask(self, command: int, data: bytes = b"") -> bytes:
        """Send a command and return what follows the result in its acknowledgement."""
        number = self._send(command, data)
        deadline, heard = self._link.now() + ACK_TIMEOUT_S, False
        while True:
            late = self._link.now() > deadline  # before reading, so that our own delay is no fault
            received = self._link.read()
            heard |= bool(received)
            reply = None
            for frame in self._codec.feed(received):
                if frame.valid and (frame.number, frame.command) == (number, command + 1):
                    reply = frame.data
                elif frame.valid:
                    self._check_unprompted(frame)
            if reply:
                self._check_result(reply[0])
                return reply[1:]
            if late:
                what = "sends unreadable answers" if heard else "does not answer"
                raise DeviceFault(f"The stimulator {what}. Check its cable, power and mode.")
            self._link.wait(0.0005)

    def _check_result(self, result: int) -> None:
        if result:
            raise DeviceFault(
                f"The stimulator refused a command (code {result}). Switch it off and on."
            )

    def _check_running(self, running: bool) -> None:
        if running != self._running:
            state = "is running unasked" if running else "stopped by itself"
            raise DeviceFault(f"The stimulator {state}. Check its screen and the electrodes.")
