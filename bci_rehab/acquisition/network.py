"""Where LSL may send. It broadcasts by default, so it is only ever loaded through here."""

import os
import sys
from pathlib import Path
from types import ModuleType

from bci_rehab.errors import RehabError

LOOPBACK = Path(__file__).with_name("loopback.cfg")
_VARIABLE = "LSLAPICFG"


def configure(workspace: Path | None = None) -> None:
    """Choose LSL's settings: ``LSLAPICFG``, else ``devices/lsl.cfg``, else loopback only."""
    if chosen := os.environ.get(_VARIABLE):
        if not Path(chosen).is_file():
            raise RehabError(
                f"{_VARIABLE} names {chosen}, which does not exist, so LSL would broadcast to "
                "the whole network. Correct the variable or remove it."
            )
        return
    own = workspace / "devices" / "lsl.cfg" if workspace else LOOPBACK
    os.environ[_VARIABLE] = str((own if own.is_file() else LOOPBACK).resolve())


def force_loopback() -> None:
    """Keep LSL on this computer whatever is set. It reads its settings once, on first use."""
    if "pylsl" not in sys.modules:
        os.environ[_VARIABLE] = str(LOOPBACK)


def lsl() -> ModuleType:
    """The pylsl module, configured."""
    if "pylsl" not in sys.modules:
        configure()
    import pylsl

    return pylsl


def clock() -> float:
    """The time in seconds on the one clock of a session, which is LSL's."""
    return lsl().local_clock()
