"""What the patient's screen shows at one moment."""

from dataclasses import dataclass


@dataclass(frozen=True)
class View:
    """Sent whole to the window whenever any of it changes.

    ``scene`` is ``wrist``, ``ankle``, ``arm``, ``handle`` or ``plain``. ``level`` moves
    the limb or the handle, from 0 to 1. ``resting`` greys them for a rest trial.
    ``done`` and ``count`` are the trials of the run.
    """

    text: str = ""
    scene: str = "plain"
    side: str = "right"
    symbol: str = "none"
    level: float = 0.0
    resting: bool = False
    success: bool = False
    done: int = 0
    count: int = 0
