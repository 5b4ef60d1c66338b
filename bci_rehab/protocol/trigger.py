"""The trigger rule: how the scores of a trial's windows add up to a detection."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bci_rehab.protocol.paradigm import Trigger

_FIRST_STEP_S, _LONGEST_STEP_S = 0.1, 0.25
_LEAST_WINDOWS = 2
_MEMORY_S = 4.0
_LOWEST_THRESHOLD = 0.55


class Evidence:
    """The mean log-odds of a trial's clean windows, as a level from 0 to 1.

    The mean starts with ``hold_s`` of undecided time in it, so a high score
    counts fully only once it has held. For a trigger that fires during the task,
    old windows fade, which lets a late attempt through.
    """

    def __init__(self, trigger: Trigger) -> None:
        self._trigger = trigger
        self._sum = self._seconds = 0.0
        self._last: float | None = None
        self.windows = 0

    def add(self, at: float, score: float | None) -> None:
        """Take the window that ends at ``at``; None for one that does not count."""
        elapsed = _FIRST_STEP_S if self._last is None else max(0.0, at - self._last)
        self._last = at
        if self._trigger.when == "held":
            fade = math.exp(-elapsed / _MEMORY_S)
            self._sum, self._seconds = self._sum * fade, self._seconds * fade
        if score is not None:
            step = min(elapsed, _LONGEST_STEP_S)
            self._sum += step * float(logit(min(max(score, 1e-3), 1 - 1e-3)))
            self._seconds += step
            self.windows += 1

    @property
    def level(self) -> float:
        """0.5 is undecided; 0 until there is more than one clean window."""
        if self.windows < _LEAST_WINDOWS:
            return 0.0
        return float(expit(self._sum / (self._seconds + self._trigger.hold_s)))


def trial_level(trigger: Trigger, windows: Iterable[tuple[float, float | None]]) -> float:
    """The level that a threshold must be under for these windows to trigger."""
    evidence, peak = Evidence(trigger), 0.0
    for at, score in windows:
        evidence.add(at, score)
        if score is not None:
            peak = max(peak, evidence.level)
    return peak if trigger.when == "held" else evidence.level


def threshold_for(rest_levels: Sequence[float] | np.ndarray, rate: float) -> float:
    """The level that the share ``rate`` of rest trials pass, and never close to undecided."""
    return max(_LOWEST_THRESHOLD, float(np.quantile(rest_levels, 1 - rate)))


@dataclass(frozen=True)
class Thresholds:
    """The levels to pass.

    With fNIRS, EEG alone still triggers at once above ``early``. Otherwise the
    hybrid score is compared with ``hybrid`` when it is ready, and if it never is,
    the EEG with ``eeg``.
    """

    eeg: float
    early: float | None = None
    hybrid: float | None = None


def hybrid_thresholds(levels: np.ndarray, hybrid: np.ndarray, rate: float) -> Thresholds:
    """Thresholds for both looks at a trial, which together pass ``rate`` of these rest trials."""
    early = threshold_for(levels, rate / 2)
    either = np.where(levels > early, 1.0, np.nan_to_num(hybrid))
    return Thresholds(threshold_for(levels, rate), early, threshold_for(either, rate))
