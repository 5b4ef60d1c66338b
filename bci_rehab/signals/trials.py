"""Cutting recordings into trials, and trials into windows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bci_rehab.errors import RehabError
from bci_rehab.signals.channels import pick
from bci_rehab.signals.recording import REACTION_S, TASK_END, Recording, Signal
from bci_rehab.signals.timing import SMALLEST_GAP_S

Labels = Mapping[str, str]
"""The condition (``task``, ``rest``, ``left`` or ``right``) that each event label starts."""

OWN_LABELS: Labels = {name: name for name in ("task", "rest", "left", "right")}
PRE_CUE = "pre-cue"
"""A rest label that stands for the time just before each task event."""


@dataclass(frozen=True)
class Span:
    """The task period of one trial."""

    onset: float
    end: float
    label: str
    condition: str


def check_labels(recordings: Sequence[Recording], labels: Labels) -> None:
    """Refuse labels that no recording has, listing those that occur."""
    counts = Counter(event.label for recording in recordings for event in recording.events)
    if unknown := [label for label in labels if label not in counts and label != PRE_CUE]:
        found = ", ".join(f"{label} ({n})" for label, n in counts.most_common(20)) or "none"
        raise RehabError(
            f"No event is labelled {', '.join(unknown)} in "
            f"{', '.join(r.name for r in recordings)}. The labels there are: {found}."
        )


def find_trials(
    recording: Recording, labels: Labels, task_s: float, shortest_s: float = 2.0
) -> list[Span]:
    """Each trial lasts ``task_s``, unless its own duration or the next event ends it sooner.

    A duration of ``shortest_s`` or less is taken for that of the marker, not of the trial.
    """
    stops = np.array([e.onset for e in recording.events if e.label in (*labels, TASK_END)])
    spans = []
    for event in recording.events:
        if (condition := labels.get(event.label)) is None:
            continue
        if labels.get(PRE_CUE) == "rest" and condition != "rest":
            spans.append(Span(event.onset - task_s, event.onset, PRE_CUE, "rest"))
        length = min(task_s, event.duration_s) if event.duration_s > shortest_s else task_s
        end = stops[stops > event.onset + 1e-3].min(initial=event.onset + length)
        spans.append(Span(event.onset, float(end), event.label, condition))
    return spans


def eeg_of(recording: Recording) -> Signal:
    """A recording's EEG."""
    if recording.eeg is None:
        raise RehabError(f"{recording.name} holds no EEG. Choose a recording that does.")
    return recording.eeg


class Windows:
    """Cuts windows of the named channels, skipping stimulated, bad and broken stretches."""

    def __init__(self, recording: Recording, ch_names: Sequence[str], window_s: float) -> None:
        self._eeg = eeg_of(recording)
        self._rows = pick(ch_names, self._eeg.names, recording.name)
        self._excluded = recording.excluded()
        self._window_s = window_s
        self.sfreq = self._eeg.sfreq
        self._size = round(window_s * self.sfreq)

    def at(self, starts: Sequence[float] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The usable ones of these start times, and their (windows, channels, samples)."""
        times, kept, windows = self._eeg.times, [], []
        for start in starts:
            first = int(np.searchsorted(times, start - 0.5 / self.sfreq))
            window = self._eeg.data[self._rows, first : first + self._size]
            if window.shape[1] < self._size or not np.isfinite(window).all():
                continue
            end = start + self._window_s
            whole = abs(times[first + self._size - 1] - end) <= SMALLEST_GAP_S + 1 / self.sfreq
            if whole and not any(a < end and start < b for a, b in self._excluded):
                kept.append(start)
                windows.append(window)
        return np.array(kept), np.array(windows, float).reshape(-1, len(self._rows), self._size)

    def within(self, span: Span, step_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The same for the windows that slide through a trial."""
        room_s = span.end - span.onset - REACTION_S - self._window_s
        return self.at(span.onset + REACTION_S + np.arange(0, room_s + 1e-6, step_s))
