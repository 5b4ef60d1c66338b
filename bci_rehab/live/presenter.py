"""Turns the state machine's cues into views for the screen, and markers for their flips."""

from collections.abc import Callable
from dataclasses import replace

from bci_rehab.display.client import Display
from bci_rehab.display.view import View
from bci_rehab.protocol.events import ShowPhase, ShowWords
from bci_rehab.protocol.paradigm import Paradigm, Phase, side_of
from bci_rehab.protocol.plan import Trial
from bci_rehab.signals.recording import TASK_END

_SQUARES = 4
_STILL_SCORE, _FULL_SCORE = 0.35, 0.85


def prompt(paradigm: Paradigm, phase: Phase, trial: Trial, side: str) -> str:
    """What the patient reads in a phase."""
    special = phase.executed_prompt if trial.executed else None
    special = phase.rest_prompt if trial.condition == "rest" else special
    text = phase.prompt if special is None else special
    return text.replace("{side}", getattr(paradigm.words, side))


def all_texts(paradigm: Paradigm) -> list[str]:
    """Everything that the screen may have to show."""
    trials = [Trial("task", 1), Trial("rest", 1), Trial("task", 1, executed=True)]
    texts = {
        prompt(paradigm, phase, trial, side)
        for phase in paradigm.phases
        for trial in trials
        for side in ("left", "right")
    }
    words = paradigm.words
    texts |= {words.waiting, words.success, words.paused, words.between_runs, words.finished}
    return sorted(texts - {""})


class Presenter:
    """With ``mark``, trials follow another program, so their markers keep its times."""

    def __init__(
        self,
        paradigm: Paradigm,
        affected_side: str,
        display: Display,
        mark: Callable[[str, float], None] | None = None,
    ) -> None:
        self._paradigm, self._side, self._display, self._mark = (
            paradigm,
            affected_side,
            display,
            mark,
        )
        self._view = View()
        self._role = ""
        self._level = 0.0

    def words(self, cue: ShowWords) -> None:
        """Show the words between trials."""
        text = getattr(self._paradigm.words, cue.key, "")
        view = View(text) if text else replace(self._view, text="", level=0.0, success=False)
        sound = "beep" if cue.key == "finished" else None
        self._show(view, [*self._leave_task("", cue.at), f"screen/{cue.key}"], sound)

    def phase(self, cue: ShowPhase) -> None:
        """Show a phase of a trial."""
        paradigm, phase, trial = self._paradigm, cue.phase, cue.trial
        side = side_of(trial.condition, self._side)
        markers = self._leave_task("" if cue.task_onset else phase.role, cue.at)
        self._role = phase.role
        if cue.task_onset:
            self._level = 0.0
            markers += self._timed(trial.condition, cue.at)
        ongoing = phase.role in ("task", "feedback") and not cue.task_onset
        success = ongoing and self._view.success
        # A rest phase must not give away which trial comes next.
        scene = paradigm.limb if paradigm.scene == "limb" else paradigm.scene
        view = View(
            text=paradigm.words.success if success else prompt(paradigm, phase, trial, side),
            scene="plain" if phase.role == "rest" else scene,
            side=side,
            symbol=phase.symbol,
            level=self._shown_level(success, phase.role) if ongoing else 0.0,
            resting=trial.condition == "rest",
            success=success,
            done=cue.position - 1,
            count=cue.count,
        )
        self._show(view, [*markers, f"phase/{phase.name}"])

    def follow(self, score: float) -> None:
        """Move the limb with the decoder's score; the handle moves once the task is over."""
        if self._role == "task" and not self._view.resting and not self._view.success:
            self._level = min(1.0, max(0.0, (score - _STILL_SCORE) / (_FULL_SCORE - _STILL_SCORE)))
            if self._paradigm.scene == "limb":
                self._show(replace(self._view, level=self._level))

    def succeed(self) -> None:
        """Praise a detected attempt."""
        level, text = self._shown_level(True, self._role), self._paradigm.words.success
        self._show(replace(self._view, text=text, success=True, level=level), sound="success")

    def _shown_level(self, success: bool, role: str) -> float:
        if self._paradigm.scene == "handle" and (success or role == "feedback"):
            return max(success, round(self._level * _SQUARES)) / _SQUARES
        return 1.0 if success else self._view.level if role == "task" else 0.0

    def _leave_task(self, role: str, at: float) -> list[str]:
        left, self._role = self._role == "task" and role != "task", role
        return self._timed(TASK_END, at) if left else []

    def _timed(self, label: str, at: float) -> list[str]:
        if self._mark is None:
            return [label]
        self._mark(label, at)
        return []

    def _show(self, view: View, markers: list[str] | None = None, sound: str | None = None) -> None:
        self._view = view
        self._display.show(view, markers or [], sound)
