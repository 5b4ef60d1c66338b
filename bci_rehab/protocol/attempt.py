"""One trial from the onset of its task: which windows count, and whether they trigger."""

from bci_rehab.protocol.events import Decision, TrialResult
from bci_rehab.protocol.paradigm import Trigger
from bci_rehab.protocol.plan import Trial
from bci_rehab.protocol.trigger import Evidence, Thresholds
from bci_rehab.signals.recording import REACTION_S

_OUTCOMES = {
    (False, True): "hit",
    (False, False): "miss",
    (True, True): "false_activation",
    (True, False): "correct_rest",
}


class Attempt:
    """Judges a trial at most once. Without thresholds it only keeps the books."""

    def __init__(
        self, trial: Trial, onset: float, task_s: float, trigger: Trigger, limits: Thresholds | None
    ) -> None:
        self.trial, self.onset, self.task_end = trial, onset, onset + task_s
        self.evidence = Evidence(trigger)
        self.detected_at: float | None = None
        self.task_over = False
        self.second_look_at: float | None = None
        self._trigger, self._limits = trigger, limits
        self._level = 0.0

    def covers(self, decision: Decision) -> bool:
        """Whether a window lies within the task, and the trial is still undecided."""
        inside = self.onset + REACTION_S <= decision.start and decision.end <= self.task_end
        return inside and not self.task_over and self.detected_at is None

    def add(self, decision: Decision, counts: bool) -> bool:
        """Take a window that the attempt covers, and say whether it triggers."""
        self.evidence.add(decision.end, decision.score if counts else None)
        if not counts or self._trigger.when != "held" or self._limits is None:
            return False
        self._level = max(self._level, self.evidence.level)
        return self._passes(self.evidence.level, self._limits.eeg, decision.end)

    def end_task(self, now: float) -> bool:
        """Close the task, and say whether that triggers."""
        self.task_over, limits = True, self._limits
        if self._trigger.when != "end" or limits is None:
            return False
        self._level = self.evidence.level
        if self._passes(self._level, limits.early or limits.eeg, now):
            return True
        if limits.hybrid is not None and self._level:
            self.second_look_at = self.task_end + self._trigger.nirs_lag_s
        return False

    def second_look(self, now: float, hybrid_score: float | None) -> bool:
        """Judge with fNIRS, or by the EEG alone if there is no score."""
        due, self.second_look_at = self.second_look_at, None
        if due is None or self._limits is None or self._limits.hybrid is None:
            return False
        if hybrid_score is None:
            return self._passes(self._level, self._limits.eeg, now)
        return self._passes(hybrid_score, self._limits.hybrid, now)

    def result(self, interrupted: bool) -> TrialResult:
        """The trial's line in the table."""
        after_s = None if self.detected_at is None else self.detected_at - self.onset
        outcome = _OUTCOMES[self.trial.condition == "rest", after_s is not None]
        if self._limits is None:
            outcome = "recorded"
        level = self._level if self._limits else None
        outcome = "interrupted" if interrupted else outcome
        return TrialResult(self.trial, self.onset, outcome, after_s, level, self.evidence.windows)

    def _passes(self, level: float, threshold: float, at: float) -> bool:
        if level > threshold:
            self.detected_at = at
        return level > threshold
