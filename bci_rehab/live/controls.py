"""What the operator can change in a running session, and what they are shown of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bci_rehab.live.journal import Journal
from bci_rehab.protocol.events import ShowPhase
from bci_rehab.protocol.machine import TrialMachine
from bci_rehab.protocol.trigger import Thresholds
from bci_rehab.stimulation.client import Stimulator

THRESHOLD_RANGE = (0.5, 0.95)
_STEP_UP_MA = 4.0
_STATUS_S = 0.1


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass
class Controls:
    """Takes ``threshold VALUE``, ``current SIDE MA`` and ``note TEXT``, and logs each."""

    machine: TrialMachine
    stimulator: Stimulator | None
    journal: Journal
    watch: Callable[[dict[str, Any]], None] | None = None
    score: float | None = None
    cue: ShowPhase | None = None
    screen: str = "waiting"
    _shown: float = field(default=-math.inf, init=False)

    def obey(self, command: str) -> None:
        """Make a change, or tell the operator why not."""
        name, _, rest = command.partition(" ")
        if name == "note":
            self.journal.notice(f"Note: {rest}", "note")
        elif (
            problem := self._set_threshold(_number(rest))
            if name == "threshold"
            else self._set_current(rest)
        ):
            self.journal.notice(f"Nothing was changed: {problem}.")

    def _set_threshold(self, value: float) -> str | None:
        if not self.machine.thresholds or self.journal.concealed:
            return "this session has no threshold to set"
        if not THRESHOLD_RANGE[0] <= value <= THRESHOLD_RANGE[1]:
            return "the threshold must be from {:g} to {:g}".format(*THRESHOLD_RANGE)
        self.machine.thresholds = dict.fromkeys(self.machine.thresholds, Thresholds(value))
        self.journal.notice(f"The threshold is {value:g} from the next trial.", "change")
        return None

    def _set_current(self, text: str) -> str | None:
        side, _, number = text.partition(" ")
        stimulator, current_ma = self.stimulator, _number(number)
        if stimulator is None or stimulator.profile.only_switches or side not in stimulator.doses:
            return "the current cannot be set from here"
        dose = stimulator.doses[side].model_copy(update={"current_ma": current_ma})
        if problem := dose.problem(stimulator.profile.limits):
            return problem
        if current_ma > stimulator.doses[side].current_ma + _STEP_UP_MA:
            return f"raise the current by at most {_STEP_UP_MA:g} mA at a time"
        stimulator.doses[side] = dose
        self.journal.notice(
            f"The current on the {side} is {current_ma:g} mA from the next burst.", "change"
        )
        return None

    def show(self, now: float, fault: str | None) -> None:
        """Pass the state to whoever watches, ten times a second."""
        if self.watch is None or now - self._shown < _STATUS_S:
            return
        self._shown, machine, cue = now, self.machine, self.cue
        status: dict[str, Any] = self.journal.tally() | {
            "state": "fault" if fault else "running" if machine.trial else self.screen,
            "fault": fault,
            "stimulating": self.journal.on_since is not None,
            "concealed": self.journal.concealed,
        }
        if cue:
            status |= {"run": cue.trial.run, "trial": cue.position, "trials": cue.count}
            status |= {"condition": cue.trial.condition, "phase": cue.phase.name}
        if self.stimulator and not self.stimulator.profile.only_switches:
            status["doses"] = {
                side: dose.model_dump() for side, dose in self.stimulator.doses.items()
            }
        if machine.thresholds and not self.journal.concealed:
            limits = machine.thresholds[cue.trial.condition if cue else "rest"]
            level = (
                machine.attempt.evidence.level
                if machine.attempt and not machine.attempt.task_over
                else 0
            )
            status |= {"score": self.score, "evidence": level or None, "threshold": limits.eeg}
        self.watch(status)
