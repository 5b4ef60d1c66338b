"""Streams as they really come. Each must work, and no flaw may trigger."""

import time

import numpy as np
import pytest

from bci_rehab.protocol.trigger import Thresholds

ALWAYS = {"task": Thresholds(0.0)}


def outcomes(stored):
    return [trial["outcome"] for trial in stored.trials]


def test_bursts_stamped_on_arrival(session):
    live, held = session(["task", "rest", "task"]), []

    def in_bursts(values, stamps):
        held.append(values)
        if len(held) < 12:
            return None
        burst = np.vstack(held)
        held.clear()
        return burst, np.full(len(burst), stamps[-1])

    live.flaw = in_bursts
    stored = live.finish()
    assert outcomes(stored) == ["hit", "correct_rest", "hit"]
    np.testing.assert_allclose(np.diff(stored.eeg.times), 1 / 250, atol=1e-4)


def gap(values, stamps):
    return None if stamps[0] % 0.8 < 0.15 else (values, stamps)


def nan(values, stamps):
    values[stamps % 0.8 < 0.01, 8] = np.nan
    return values, stamps


def blink(values, stamps):
    values[:, :2] += 150 * np.exp(-(((stamps % 0.8 - 0.4) / 0.06) ** 2))[:, None]
    return values, stamps


def muscle(values, stamps):
    noise = np.random.default_rng(int(stamps[0] * 100)).standard_normal(len(stamps))
    values[:, 7] += 80 * noise * (stamps % 0.8 < 0.2)
    return values, stamps


def pop(values, stamps):
    values[:, 8] += 250 * np.exp(-(stamps % 0.8) / 0.2)
    return values, stamps


def flat(values, stamps):
    values[:, 8] = 0
    return values, stamps


@pytest.mark.parametrize(
    ("flaw", "named"),
    [
        (gap, "samples are being lost"),
        (nan, "C3"),
        (blink, "Fp"),
        (muscle, "T7"),
        (pop, "C3"),
        (flat, "C3"),
    ],
)
def test_a_flaw_in_every_window_cannot_trigger_even_at_threshold_zero(session, flaw, named):
    live = session(["task"] * 3, thresholds=ALWAYS)
    live.flaw = flaw
    live.run_until(lambda: live.machine.done == 2)
    assert live.bench.device.history == []
    assert live.told(named)
    live.flaw = lambda values, stamps: (values, stamps)
    assert outcomes(live.finish()) == ["miss", "miss", "hit"]


def test_stamps_in_unix_time(session, monkeypatch):
    live, unix = session(None), 1.8e9
    monkeypatch.setattr(time, "time", lambda: unix + live.clock())
    live.flaw = lambda values, stamps: (values, stamps + unix)
    live.run(2)
    cued = live.clock()
    live.cue("go", cued + unix)
    live.until_stimulating()
    stored = live.close()
    assert [e.onset for e in stored.events if e.label == "go"] == pytest.approx(
        [cued - live.began], abs=1e-3
    )


def test_a_marker_ahead_of_its_eeg(session):
    live = session(None, thresholds=ALWAYS)
    live.run(2)
    onset = live.clock() + 0.8
    live.cue("go", onset)
    live.cue("still", onset + 2)
    live.run(5)
    ((on, off),) = live.bench.device.bursts()
    assert onset + 1.2 < on < off <= onset + 2
    assert float(live.close().trials[0]["onset_s"]) == pytest.approx(onset - live.began, abs=1e-3)


def test_a_rate_that_is_far_off_pauses(session):
    live = session(["task"] * 5)
    live.rates["eeg"] = 500.0
    live.run(12)
    assert live.machine.paused
    assert live.told("arrives at 500 Hz but is declared as 250 Hz")
