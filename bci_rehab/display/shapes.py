"""Outlines for the patient's screen, in units of its height, drawn for the right side."""

import numpy as np

Outline = np.ndarray


def _rounded(points: list[tuple[float, float]]) -> Outline:
    """Cut the corners of a closed outline three times over."""
    outline = np.array(points)
    for _ in range(3):
        following = np.roll(outline, -1, axis=0)
        cuts = [0.75 * outline + 0.25 * following, 0.25 * outline + 0.75 * following]
        outline = np.stack(cuts, axis=1).reshape(-1, 2)
    return outline


def _capsule(x0: float, y0: float, x1: float, y1: float, r0: float, r1: float) -> Outline:
    """A finger or a limb: two round ends, joined."""
    half = np.arctan2(y1 - y0, x1 - x0) + np.linspace(-np.pi / 2, np.pi / 2, 14)
    arc = np.column_stack([np.cos(half), np.sin(half)])
    return np.vstack([[x1, y1] + r1 * arc, [x0, y0] - r0 * arc])


def _hand() -> list[Outline]:
    """An open hand that points along x from a wrist at the origin, thumb uppermost."""
    palm = [
        (-0.03, -0.05),
        (0.09, -0.085),
        (0.21, -0.075),
        (0.21, 0.075),
        (0.07, 0.09),
        (-0.03, 0.05),
    ]
    fingers = [
        (0.054, 0.33, 0.075),
        (0.018, 0.355, 0.022),
        (-0.019, 0.335, -0.03),
        (-0.054, 0.285, -0.08),
    ]
    return [
        _rounded(palm),
        _capsule(0.06, 0.045, 0.17, 0.135, 0.033, 0.02),
        *(_capsule(0.17, y, tip_x, tip_y, 0.021, 0.017) for y, tip_x, tip_y in fingers),
    ]


def limb(name: str) -> tuple[list[Outline], list[Outline]]:
    """The still and the moving outlines of a ``wrist``, ``ankle`` or ``arm``, about its joint."""
    if name == "wrist":
        return [_capsule(-0.36, 0, 0, 0, 0.075, 0.05)], _hand()
    if name == "ankle":
        foot = [(-0.05, 0.05), (0.05, 0.05), (0.13, -0.02), (0.29, -0.06), (0.34, -0.075),
                (0.33, -0.125), (0.18, -0.12), (0.08, -0.1), (-0.03, -0.13), (-0.1, -0.1)]  # fmt: skip
        return [_capsule(-0.01, 0.27, 0, 0, 0.08, 0.052)], [_rounded(foot)]
    upright = np.array([[0, 0.7], [-0.7, 0]])  # seen from above, reaching up the screen
    arm = [_capsule(-0.16, 0, 0, 0, 0.065, 0.05), *_hand()]
    return [], [outline @ upright for outline in arm]


def pose(name: str, level: float) -> tuple[tuple[float, float], float]:
    """The joint's place, and the moving part's angle in degrees anticlockwise, at a level of 0 to 1."""
    if name == "wrist":
        return (0.05, -0.1), -20 + 60 * level
    if name == "ankle":
        return (-0.08, -0.1), -15 + 40 * level
    return (0.2, -0.24 + 0.24 * level), 0.0


ARROW = np.array(
    [
        (-0.07, -0.018),
        (0.01, -0.018),
        (0.01, -0.05),
        (0.08, 0),
        (0.01, 0.05),
        (0.01, 0.018),
        (-0.07, 0.018),
    ]
)
HANDLE = [_capsule(0, -0.07, 0, 0.1, 0.022, 0.022), _capsule(-0.04, 0.1, 0.04, 0.1, 0.036, 0.036)]
