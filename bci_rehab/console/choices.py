"""What the therapist chooses for a session. It is kept with the patient for the next one."""

import re

from pydantic import Field

from bci_rehab.errors import RehabError
from bci_rehab.settings import Settings, available, read_toml, validate
from bci_rehab.storage.patients import Patient, get_fact
from bci_rehab.storage.workspace import Workspace

_PORT = re.compile(
    r"COM\d+|/dev/(tty|cu\.|serial/by-|pts/)[\w./:+-]*|socket://127\.0\.0\.1:\d+|", re.I
)
_USUAL_PARADIGM = {"wrist": "wrist", "ankle": "ankle", "arm": "reach"}


class Choices(Settings):
    """An empty stream name means the only one there is; ``screen`` 0 means a window."""

    paradigm: str = "wrist"
    stimulator: str = ""
    port: str = ""
    eeg: str = ""
    nirs: str = ""
    screen: int = Field(0, ge=0, le=8)
    false_activations: float = Field(10, ge=1, le=50)
    runs: int = Field(0, ge=0, le=10)
    earlier: bool = False


def stimulators(workspace: Workspace) -> dict[str, str]:
    """The stimulators' names, with what each is."""
    found = {
        name: read_toml(path) for name, path in sorted(available("devices", workspace.root).items())
    }
    return {
        name: str(data.get("description", ""))
        for name, data in found.items()
        if data.get("kind") == "stimulator"
    }


def paradigms(workspace: Workspace) -> dict[str, str]:
    """The paradigms' names, with what each is."""
    files = sorted(available("paradigms", workspace.root).items())
    return {name: str(read_toml(path).get("description", "")) for name, path in files}


def last_choices(workspace: Workspace, patient: Patient) -> Choices:
    """Last time's choices, or the usual ones for the patient's limb."""
    stored = {"paradigm": _USUAL_PARADIGM[patient.limb]} | get_fact(workspace, patient, "choices")
    return Choices.model_validate(stored)


def checked(workspace: Workspace, sent: dict[str, object], stimulates: bool) -> Choices:
    """The page may name only what the workspace has: no path, and no port on another computer."""
    choices = validate(
        Choices, {k: v for k, v in sent.items() if k in Choices.model_fields}, "the form"
    )
    if choices.paradigm not in paradigms(workspace):
        raise RehabError("Choose an exercise from the list.")
    if (stimulates or choices.stimulator) and choices.stimulator not in stimulators(workspace):
        raise RehabError("Choose a stimulator from the list.")
    if not _PORT.fullmatch(choices.port) or ".." in choices.port:
        raise RehabError("Choose the stimulator's port from the list, such as COM3.")
    return choices
