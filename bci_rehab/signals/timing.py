"""When samples were really taken, judged from time stamps that jitter.

A stamp can be late but never early. So the true times follow the lower envelope
of the stamps, and lost samples show as a step in it that never comes back.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

LONGEST_BURST_S = 0.6
SMALLEST_GAP_S = 0.05


def _lateness(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    return stamps - np.arange(len(stamps)) / sfreq


def dejitter(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """Rising sample times, with bursts spread out and gaps kept."""
    size = 2 * max(1, round(LONGEST_BURST_S * sfreq / 2)) + 1
    floor = minimum_filter1d(_lateness(stamps, sfreq), size, mode="nearest", origin=-(size // 2))
    return np.maximum.accumulate(floor + np.arange(len(stamps)) / sfreq)


def window_span(stamps: np.ndarray, sfreq: float) -> tuple[float, float, bool]:
    """Times of a window's first and last samples, and whether samples were lost within it."""
    late = _lateness(stamps, sfreq)
    floor = np.minimum.accumulate(late[::-1])[::-1]
    jitter = min(float((late - floor).max()), LONGEST_BURST_S)
    start = float(floor[0])
    if late[-1] - start > SMALLEST_GAP_S + jitter:
        return start, float(stamps[-1]), True
    return start, start + (len(stamps) - 1) / sfreq, False


def measure_rate(stamps: np.ndarray, nominal: float) -> tuple[float, int]:
    """The true sampling rate and the number of samples lost, from a few seconds or more."""
    if len(stamps) < 4 or stamps[-1] <= stamps[0]:
        return nominal, 0
    steps = np.diff(dejitter(stamps, nominal))
    # The newest stamps have no later ones to correct them.
    steps = steps[: max(len(steps) // 2, len(steps) - round(LONGEST_BURST_S * nominal))]
    gaps = steps > max(1 / nominal + SMALLEST_GAP_S, 1.7 / nominal)
    if gaps.all() or steps[~gaps].sum() <= 0:
        return float((len(stamps) - 1) / (stamps[-1] - stamps[0])), 0
    rate = float(1 / steps[~gaps].mean())
    return rate, round(float((steps[gaps] * rate - 1).sum()))
