"""The gate that keeps blinks, muscle bursts, electrode pops and dead channels from triggering."""

from dataclasses import dataclass

import numpy as np

from bci_rehab.signals.filters import CosineSpectrum

EYE_CHANNELS = ("Fp1", "Fp2", "Fpz", "AF7", "AF8")
_RATE = 100.0
_SLOW_HZ, _FAST_HZ = (1.0, 8.0), (30.0, 45.0)
_PIECE = 50  # half a second
_SLOW_FACTOR, _SLOW_FLOOR_V = 4.5, 60e-6
_FAST_FACTOR, _FAST_FLOOR_V = 4.0, 10e-6
_FLAT_FACTOR = 0.1


def peaks(spectrum: CosineSpectrum) -> np.ndarray:
    """Slow and fast peak amplitudes per half-second, (windows, 2, channels, pieces)."""
    spectrum = spectrum.resampled(_RATE)
    bands = [spectrum.bands([_SLOW_HZ], 2)[0], spectrum.bands([_FAST_HZ], 4)[0]]
    size = np.abs(np.stack(bands, axis=1))
    starts = np.arange(max(1, size.shape[-1] // _PIECE)) * _PIECE
    return np.maximum.reduceat(size, starts, axis=-1)


@dataclass(frozen=True)
class Gate:
    """Compares a window's peaks with each channel's ``background``, (2, channels).

    The background is the median half-second of calibration, so it is free of blinks
    even in a patient who blinks in most windows.
    """

    ch_names: tuple[str, ...]
    background: np.ndarray

    @classmethod
    def fit(cls, ch_names: tuple[str, ...], calibration_peaks: np.ndarray) -> "Gate":
        """Learn the background from the :func:`peaks` of calibration windows."""
        return cls(ch_names, np.median(calibration_peaks, axis=(0, 3)))

    def problems(self, window_peaks: np.ndarray) -> list[str]:
        """What is wrong with each window, naming the worst channel; empty for a clean one."""
        slow, fast = window_peaks[:, 0], window_peaks[:, 1]
        calm_slow, calm_fast = self.background
        excess = {
            "flat signal": _FLAT_FACTOR * calm_slow / np.maximum(slow.min(axis=-1), 1e-30),
            "blink, movement or electrode pop": (
                slow.max(axis=-1) / np.maximum(_SLOW_FACTOR * calm_slow, _SLOW_FLOOR_V)
            ),
            "muscle activity or noise": (
                fast.max(axis=-1) / np.maximum(_FAST_FACTOR * calm_fast, _FAST_FLOOR_V)
            ),
        }
        found = [""] * len(window_peaks)
        for what, ratios in excess.items():
            for index in np.flatnonzero(~(ratios.max(axis=1) <= 1)):
                found[index] = found[index] or f"{what} on {self.ch_names[ratios[index].argmax()]}"
        return found
