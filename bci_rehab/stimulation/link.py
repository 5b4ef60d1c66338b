"""A serial port on which nothing blocks for long and every failure is a DeviceFault."""

import contextlib
import socket
import time
from collections.abc import Iterator
from typing import Any, Protocol

import serial

_WRITE_TIMEOUT_S = 0.1


class DeviceFault(Exception):
    """The stimulator or its link failed. The message is for the operator."""


class Link(Protocol):
    """What a driver needs of a port, and of time."""

    def open(self, **line_settings: Any) -> None: ...
    def close(self) -> None: ...
    def read(self) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    def unsent(self) -> int: ...
    def now(self) -> float: ...
    def wait(self, seconds: float) -> None: ...


class SerialLink:
    """A port name such as ``COM3``, or a pyserial URL such as ``socket://127.0.0.1:5000``."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._port: Any = None

    def open(self, **line_settings: Any) -> None:
        """Open the port, with DTR and RTS low where the system allows."""
        self.close()
        try:
            port = serial.serial_for_url(
                self._url,
                do_not_open=True,
                timeout=0,
                write_timeout=_WRITE_TIMEOUT_S,
                exclusive=True,
                **line_settings,
            )
            port.dtr = port.rts = False
            port.open()
        except Exception as error:  # termios.error is no OSError
            raise DeviceFault(
                f"The stimulator's port {self._url} cannot be opened ({error}). Check the "
                "cable and the port's name; `bci-rehab doctor` lists the ports."
            ) from error
        if (tcp := getattr(port, "_socket", None)) is not None:
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._port = port

    def close(self) -> None:
        """Close the port if it is open."""
        port, self._port = self._port, None
        if port is not None:
            tcp = getattr(port, "_socket", None)
            with contextlib.suppress(OSError):
                port.close()
            if tcp is not None:  # pyserial leaves it open after a reset
                tcp.close()

    def read(self) -> bytes:
        """The bytes that have arrived."""
        with self._checked():
            return bytes(self._port.read(4096))

    def write(self, data: bytes) -> None:
        """Send bytes."""
        with self._checked():
            self._port.write(data)

    def unsent(self) -> int:
        """Bytes written that the device has not yet taken, where the system tells."""
        with self._checked():
            return int(getattr(self._port, "out_waiting", 0))

    now = staticmethod(time.perf_counter)
    wait = staticmethod(time.sleep)

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        unplugged = f"The stimulator's link on {self._url} is gone. Check its cable and power."
        if self._port is None:
            raise DeviceFault(unplugged)
        try:
            yield
        except serial.SerialTimeoutException as error:
            raise DeviceFault("The stimulator takes no commands. Check its cable.") from error
        except OSError as error:
            raise DeviceFault(unplugged) from error
