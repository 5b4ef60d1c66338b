"""When to stimulate in the control conditions, which ignore the EEG."""

import math
import random
from collections.abc import Callable, Sequence

from bci_rehab.protocol.paradigm import Paradigm


def fixed_schedule(paradigm: Paradigm) -> Callable[[], float]:
    """FES alone: in every task trial, half-way through or, if the BCI would wait, at its end."""
    task_s = paradigm.duration_s("task")
    return lambda: task_s if paradigm.need_trigger().when == "end" else task_s / 2


def sham_schedule(times_s: Sequence[float], seed: int) -> Callable[[], float]:
    """Sham: deals out, in shuffled rounds, the times at which calibration trials would have
    triggered (infinity for a miss). The dose is then the patient's own, but follows no attempt."""
    rng, deck = random.Random(seed), list[float]()

    def deal() -> float:
        if not deck:
            deck.extend(rng.sample(list(times_s) or [math.inf], max(1, len(times_s))))
        return deck.pop()

    return deal
