"""What this computer has, and how fast its loop is."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

from serial.tools import list_ports

from bci_rehab.acquisition import network
from bci_rehab.acquisition.discovery import look, summarise
from bci_rehab.acquisition.inlet import Inlet
from bci_rehab.display.client import Window, has_screen
from bci_rehab.display.sound import output_problem
from bci_rehab.errors import RehabError
from bci_rehab.signals.amplifier import load_amplifiers
from bci_rehab.storage.workspace import Workspace
from bci_rehab.workflows.latency import measure_latency
from bci_rehab.workflows.versions import versions


def streams(workspace: Workspace) -> list[dict[str, str]]:
    """The LSL streams that answer, and what each is taken for."""
    network.configure(workspace.root)
    seen: dict[str, Inlet] = {}
    profiles = load_amplifiers(workspace.root)
    for _ in range(2):
        look(profiles, seen)
    found = [inlet.feed.stream for inlet in seen.values()]
    return [
        {"name": s.name, "kind": s.kind, "profile": s.profile.name, "summary": summarise(s)}
        for s in found
    ]


def ports() -> list[dict[str, str]]:
    """The serial ports. None is opened, since opening one can fire what is wired to it."""
    return [{"port": p.device, "description": p.description} for p in sorted(list_ports.comports())]


def screen() -> str:
    """Whether the patient's window opens."""
    if not has_screen():
        return "No screen was found; sessions run headless."
    with contextlib.closing(Window(network.clock, None, [])) as window:
        try:
            window.wait_ready()
        except RehabError as error:
            return str(error)
        return f"The patient's window opens. Screens: {', '.join(window.screens)}."


def doctor(workspace: Workspace, bursts: int) -> dict[str, Any]:
    """Look at everything, then time ``bursts`` stimulations of an emulator."""
    report: dict[str, Any] = {
        "versions": versions(),
        "streams": streams(workspace),
        "ports": ports(),
    }
    report |= {"screen": screen(), "sound": output_problem() or "Sound works.", "latency": None}
    if bursts:
        with tempfile.TemporaryDirectory() as scratch:
            report["latency"] = measure_latency(Workspace(Path(scratch)), bursts)
    return report
