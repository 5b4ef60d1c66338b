"""Band-pass filtering and resampling inside one window, with no state.

A window is expanded in cosines, which continues it by reflection at both ends.
Scaling the coefficients filters it without phase shift, dropping the high ones
resamples it, and summing sines in place of cosines gives its Hilbert transform.
One transform therefore serves every band, whatever the amplifier's rate.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, signal

Band = tuple[float, float]


def detrend(x: np.ndarray) -> np.ndarray:
    """Remove the offset and the linear drift along the last axis."""
    ramp = np.linspace(-1.0, 1.0, x.shape[-1])
    out = x - x.mean(axis=-1, keepdims=True)
    out -= (out @ ramp / (ramp @ ramp))[..., None] * ramp
    return out


@lru_cache(maxsize=256)
def _gain(band: Band, order: int, n_samples: int, sfreq: float) -> np.ndarray:
    """Gain of a forward-backward Butterworth filter at each cosine's frequency."""
    sos = signal.butter(order, band, "bandpass", fs=sfreq, output="sos")
    freqs = np.arange(n_samples) * sfreq / (2 * n_samples)
    return np.abs(signal.sosfreqz(sos, freqs, fs=sfreq)[1]) ** 2


class CosineSpectrum:
    """The cosine expansion of windows, from which any band can be drawn.

    Parameters
    ----------
    x : ndarray, shape (..., n_samples)
        The windows.
    sfreq : float
        Their sampling rate in Hz.
    out_sfreq : float
        The sampling rate of the bands, in Hz.
    """

    def __init__(self, x: np.ndarray, sfreq: float, out_sfreq: float) -> None:
        n_out = round(x.shape[-1] * out_sfreq / sfreq)
        kept = fft.dct(detrend(x), norm="forward")[..., :n_out]
        self._coefficients = np.zeros((*x.shape[:-1], n_out))
        self._coefficients[..., : kept.shape[-1]] = kept
        self._sfreq = out_sfreq

    def signal(self) -> np.ndarray:
        """Return the resampled signal, shape (..., n_out)."""
        return fft.idct(self._coefficients, norm="forward")

    def band(self, band: Band, order: int = 4) -> np.ndarray:
        """Return the signal within ``band`` (Hz), shape (..., n_out)."""
        gain = _gain(band, order, self._coefficients.shape[-1], self._sfreq)
        return fft.idct(self._coefficients * gain, norm="forward")


def analytic(x: np.ndarray) -> np.ndarray:
    """Return the analytic signal of band-limited windows, shape (..., n_samples)."""
    sines = np.zeros(x.shape)
    sines[..., :-1] = fft.dct(x, norm="forward")[..., 1:]
    return x + 1j * fft.idst(sines, norm="forward")
