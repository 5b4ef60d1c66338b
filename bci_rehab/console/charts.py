"""The geometry of the progress page's charts, which its template draws as SVG."""

from datetime import date
from typing import Any

from bci_rehab.reports.names import words

_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 305, 10, 120
_FIXED = {
    "hits": ("Hits (% of task trials)", (0, 100)),
    "false_activations": ("False activations (% of rest trials)", (0, 100)),
    "stimulated_s": ("Stimulation per session (s)", None),
}


def chart(
    name: str, points: list[tuple[str, float]], scale: tuple[float, float] | None
) -> dict[str, Any]:
    """A series of dates and values; a clinical score is drawn on its whole ``scale``."""
    measure, _, source = name.partition("|")
    title, limits = _FIXED.get(name, (words(measure), scale))
    values, days = (
        [value for _, value in points],
        [date.fromisoformat(day[:10]) for day, _ in points],
    )
    low, high = limits or (min(0, *values), max(0, *values))
    high = high if high > low else low + 1
    span = (days[-1] - days[0]).days
    xs = [_LEFT + (_RIGHT - _LEFT) * ((day - days[0]).days / span if span else 0.5) for day in days]
    ys = [_BOTTOM - (_BOTTOM - _TOP) * (value - low) / (high - low) for value in values]
    return {
        "title": title,
        "source": source,
        "summary": f"first {values[0]:.3g}, latest {values[-1]:.3g}",
        "points": [(round(x, 1), round(y, 1)) for x, y in zip(xs, ys, strict=True)],
        "ticks": [
            (_BOTTOM, f"{low:.3g}"),
            ((_TOP + _BOTTOM) / 2, f"{(low + high) / 2:.3g}"),
            (_TOP, f"{high:.3g}"),
        ],
        "days": (days[0], days[-1]),
    }
