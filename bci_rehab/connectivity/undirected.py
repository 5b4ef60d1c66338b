"""Symmetric measures: Pearson correlation and the phase-locking value."""

import numpy as np

from bci_rehab.signals.filters import analytic

_TINY = 1e-150


def pcc(x: np.ndarray) -> np.ndarray:
    """Pearson correlation of every pair of channels; 0 with a flat channel.

    Parameters
    ----------
    x : ndarray, shape (..., n_channels, n_samples)

    Returns
    -------
    ndarray, shape (..., n_channels, n_channels)
    """
    centred = x - x.mean(axis=-1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), _TINY)
    return unit @ unit.swapaxes(-1, -2)


def plv(x: np.ndarray) -> np.ndarray:
    """Phase-locking value over time, ``|mean(exp(i (phase_a - phase_b)))|``.

    Equation 4 of Cao et al. (2022), with the imaginary unit that it lacks.

    Parameters
    ----------
    x : ndarray, shape (..., n_channels, n_samples)
        Band-passed signals, or their analytic signals if complex.

    Returns
    -------
    ndarray, shape (..., n_channels, n_channels)
        From 0 to 1; 0 with a flat channel.
    """
    z = x if np.iscomplexobj(x) else analytic(x)
    phasor = z * (1 / np.maximum(np.abs(z), _TINY))
    return np.abs(phasor @ phasor.conj().swapaxes(-1, -2)) / x.shape[-1]
