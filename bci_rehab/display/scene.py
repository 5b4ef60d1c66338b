"""Draws a view with PsychoPy: one large picture, one line of text, nothing that flickers."""

import unicodedata
from typing import Any

import numpy as np
from psychopy import visual
from psychopy.tools.fontmanager import FontManager

from bci_rehab.display import shapes
from bci_rehab.display.view import View

BACKGROUND = "#1d2733"
_TEXT, _SKIN, _GREY, _DIM, _GOOD, _RED = (
    "#f4f1ea",
    "#e9b98e",
    "#76818d",
    "#39485a",
    "#6fd3a4",
    "#e2574c",
)
_SQUARES, _SQUARE = 4, 0.135  # on each side of the centre
_BAR = 0.9
_FONTS = ("Segoe UI", "Arial", "DejaVu Sans", "Noto Sans", "Liberation Sans")
_CJK_FONTS = ("Microsoft YaHei", "PingFang SC", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "SimHei")


def choose_font(wanted: str, texts: list[str]) -> tuple[str, str | None]:
    """An installed font for these texts, and a warning if it may not fit them."""
    wide = any(unicodedata.east_asian_width(letter) == "W" for letter in "".join(texts))
    installed = set(FontManager().getFontFamilyNames())
    suitable = [font for font in (wanted, *(_CJK_FONTS if wide else _FONTS)) if font in installed]
    font = suitable[0] if suitable else "Noto Sans"  # ships with PsychoPy
    if wanted and font != wanted:
        return font, f"The font '{wanted}' is not installed, so the patient's screen uses {font}."
    if wide and not suitable:
        return (
            font,
            "No font for the prompts' script was found. Install one and name it in [words].",
        )
    return font, None


class Scene:
    """Holds the stimuli, and builds each only once."""

    def __init__(self, window: Any, font: str) -> None:
        self._window, self._font = window, font
        self._cache: dict[object, Any] = {}

    def draw(self, view: View, level: float) -> None:
        """Draw to the back buffer, with the limb or handle at ``level``."""
        mirror = 1 if view.side == "right" else -1
        if view.scene == "handle":
            self._handle(view, level, mirror)
        elif view.scene != "plain":
            self._limb(view, level, mirror)
        self._symbol(view, mirror)
        if view.text:
            alone = view.scene == "plain" and view.symbol == "none"
            self.text(view.text, 0.0 if alone else 0.38).draw()
        if view.count > 1:
            self._box(0, -0.45, _BAR, 0.016, _DIM)
            filled = _BAR * view.done / view.count
            self._box((filled - _BAR) / 2, -0.45, filled, 0.016, _GREY)

    def text(self, text: str, y: float) -> Any:
        """The stimulus for a line of text. Markup in it stays text."""
        if (text, y) not in self._cache:
            width = 0.92 * self._window.size[0] / self._window.size[1]
            self._cache[text, y] = visual.TextBox2(
                self._window,
                text.replace("<", "\u2039").replace(">", "\u203a").replace("*", "\u2217"),
                font=self._font,
                letterHeight=0.07,
                color=_TEXT,
                pos=(0, y),
                size=(width, 0.22),
                alignment="center",
                lineBreaking="uax14" if " " not in text else "default",
            )
        return self._cache[text, y]

    def _shape(
        self,
        outline: np.ndarray,
        pos: tuple[float, float],
        colour: str,
        mirror: int = 1,
        angle: float = 0,
    ) -> None:
        key = (outline.tobytes(), mirror)
        if key not in self._cache:
            self._cache[key] = visual.ShapeStim(
                self._window, vertices=outline * [mirror, 1], lineColor=None, fillColor=colour
            )
        shape = self._cache[key]
        if self._cache.get((key, "look")) != (look := (pos, colour, angle)):
            self._cache[key, "look"] = look
            shape.pos, shape.fillColor, shape.ori = (
                (pos[0] * mirror, pos[1]),
                colour,
                -angle * mirror,
            )
        shape.draw()

    def _box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        if width > 0:
            corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * [width / 2, height / 2]
            self._shape(corners + np.array([x, y]), (0, 0), colour)

    def _limb(self, view: View, level: float, mirror: int) -> None:
        if view.scene not in self._cache:
            self._cache[view.scene] = shapes.limb(view.scene)
        still, moving = self._cache[view.scene]
        joint, angle = shapes.pose(view.scene, level)
        colour = _GREY if view.resting else _GOOD if view.success else _SKIN
        for outline in still:
            self._shape(outline, joint, colour, mirror)
        for outline in moving:
            self._shape(outline, joint, colour, mirror, angle)

    def _handle(self, view: View, level: float, mirror: int) -> None:
        for index in range(-_SQUARES, _SQUARES + 1):
            passed = 0 <= index * mirror <= level * _SQUARES + 0.01
            side = 0.9 * _SQUARE
            self._box(index * _SQUARE, -0.17, side, side, _GREY if passed else _DIM)
        colour = _TEXT if view.resting else _GOOD if view.success else _SKIN
        for outline in shapes.HANDLE:
            self._shape(outline, (level * _SQUARES * _SQUARE, -0.1), colour, mirror)

    def _symbol(self, view: View, mirror: int) -> None:
        x, y = {"plain": (0.0, 0.0), "handle": (0.0, 0.15)}.get(view.scene, (0.5, 0.16))
        if view.symbol == "cross":
            self._box(x * mirror, y, 0.11, 0.02, _TEXT)
            self._box(x * mirror, y, 0.02, 0.11, _TEXT)
        elif view.symbol == "arrow" and not view.resting:
            self._shape(shapes.ARROW, (x, y), _TEXT, mirror)
        elif view.symbol == "circle" and view.resting:
            self._box(x * mirror, y, 0.14, 0.09, _RED)
        elif view.symbol == "circle":
            turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
            self._shape(0.06 * np.column_stack([np.cos(turn), np.sin(turn)]), (x, y), _RED, mirror)
