"""The patient's screen, in a real window under Xvfb."""

import contextlib
import os
import subprocess
import time

import numpy as np
import pytest
import soundfile
from PIL import ImageGrab

from bci_rehab import RehabError
from bci_rehab.display.client import Window
from bci_rehab.display.sound import beep, success_sound
from bci_rehab.display.view import View
from tests.support.processes import need, until

SKIN = (0xE9, 0xB9, 0x8E)


@pytest.fixture(scope="module")
def window(xvfb):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", xvfb)
        with contextlib.closing(Window(time.perf_counter, 1, ["请抬起右手"])) as opened:
            opened.wait_ready()
            yield opened


def event(window, wanted):
    return until(lambda: [e for e in window.events() if wanted(e)])[0]


def shown(window, view):
    window.show(view, ["shown"])
    event(window, lambda e: e.get("markers") == ["shown"])
    return pixels()


def pixels():
    return np.asarray(ImageGrab.grab(xdisplay=os.environ["DISPLAY"])).astype(int)


def centre(image):
    rows, columns = np.nonzero(np.abs(image - SKIN).max(axis=-1) < 4)
    return (columns.mean(), rows.mean()) if len(rows) > 2000 else (np.nan, np.nan)


def test_markers_are_stamped_at_the_flip(window):
    before = time.perf_counter()
    window.show(View("Go"), ["task"])
    assert (
        before < event(window, lambda e: e.get("markers") == ["task"])["at"] < time.perf_counter()
    )


@pytest.mark.parametrize("scene", ["wrist", "ankle", "arm", "handle"])
def test_the_picture_moves_with_the_score_and_mirrors_with_the_side(window, scene):
    def settled(side, level):
        view = View(scene=scene, side=side, level=level)
        window.show(view, ["shown"])
        event(window, lambda e: e["event"] == "flip" and e["level"] == level)
        return centre(shown(window, view))

    low, high, left = settled("right", 0.0), settled("right", 1.0), settled("left", 1.0)
    assert high[0] > low[0] + 200 if scene == "handle" else high[1] < low[1] - 15
    assert left[0] == pytest.approx(1279 - high[0], abs=4)


def test_chinese_prompts_are_drawn_as_different_letters(window):
    images = [shown(window, View(text)) for text in ("请抬起右手", "保持放松呀")]
    assert (np.abs(images[0] - images[1]).max(axis=-1) > 100).sum() > 2000


def test_escape_ends_the_session(window):
    subprocess.run([need("xdotool"), "mousemove", "600", "400", "key", "Escape"], check=True)
    assert event(window, lambda e: e["event"] == "command")["command"] == "end"


def test_a_dead_window_is_a_fault_and_can_be_reopened(window):
    os.kill(window.pid, 9)
    assert "screen failed" in event(window, lambda e: e["event"] == "fault")["reason"]
    window.reopen()
    window.wait_ready()
    assert not np.isnan(centre(shown(window, View(scene="wrist")))[0])


def test_a_screen_that_is_not_there(xvfb, monkeypatch):
    monkeypatch.setenv("DISPLAY", xvfb)
    with (
        contextlib.closing(Window(time.perf_counter, 3, [])) as window,
        pytest.raises(RehabError, match="no screen 3, only 1"),
    ):
        window.wait_ready()


def test_the_voice_follows_the_beep(tmp_path):
    soundfile.write(tmp_path / "voice.wav", np.full((800, 2), 0.25), 8000)
    sound, rate = success_sound(str(tmp_path / "voice.wav"))
    np.testing.assert_allclose(sound, np.r_[beep(8000), np.full(800, 0.25)])
    assert rate == 8000
