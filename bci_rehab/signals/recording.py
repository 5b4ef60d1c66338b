"""A recording in memory, whatever file it came from."""

from dataclasses import dataclass, field

import numpy as np

STIMULATION_ON, STIMULATION_OFF, TASK_END = "stimulation/on", "stimulation/off", "task_end"
SETTLE_S = 0.2
"""How long after stimulation the EEG is still not trusted."""
REACTION_S = 0.2
"""How long after a cue the EEG cannot yet show an attempt."""


@dataclass(frozen=True)
class Signal:
    """Channels in SI units: ``data`` is (channels, samples), at ``times`` in seconds."""

    names: list[str]
    sfreq: float
    data: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Event:
    """A marker; its duration is 0 where the file gives none."""

    onset: float
    label: str
    duration_s: float = 0.0


@dataclass(frozen=True)
class Recording:
    """EEG in volts, haemoglobin in mol/L and events, on one clock."""

    name: str
    eeg: Signal | None
    nirs: Signal | None = None
    events: list[Event] = field(default_factory=list)
    eog: Signal | None = None
    notes: list[str] = field(default_factory=list)

    def excluded(self) -> list[tuple[float, float]]:
        """The stretches that were stimulated, or are annotated as bad."""
        spans, end = [], np.inf
        for event in reversed(self.events):
            if event.label.startswith(STIMULATION_OFF):
                end = event.onset
            elif event.label.startswith(STIMULATION_ON):
                spans.append((event.onset, end + SETTLE_S))
            elif event.label.upper().startswith("BAD"):
                spans.append((event.onset, event.onset + event.duration_s))
        return spans[::-1]
