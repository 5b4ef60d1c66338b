"""Spectral measures of an MVAR model. Each is (n_freqs, n, n), with the flow from column to row."""

import numpy as np

from bci_rehab.connectivity.mvar import Mvar


def _spectral_coefs(model: Mvar, freqs: np.ndarray, sfreq: float) -> np.ndarray:
    order, n, _ = model.coefs.shape
    turns = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, order + 1)) / sfreq)
    return np.eye(n) - (turns @ model.coefs.reshape(order, -1)).reshape(-1, n, n)


def dtf(model: Mvar, freqs: np.ndarray, sfreq: float, full_frequency: bool = False) -> np.ndarray:
    """The directed transfer function (not squared) at ``freqs`` in Hz.

    Each row is normalised at each frequency or, with ``full_frequency``, over all of ``freqs``.
    """
    power = np.abs(np.linalg.inv(_spectral_coefs(model, freqs, sfreq))) ** 2
    return np.sqrt(power / power.sum(axis=(0, 2) if full_frequency else 2, keepdims=True))


def partial_coherence(model: Mvar, freqs: np.ndarray, sfreq: float) -> np.ndarray:
    """The modulus of the coherence between two channels, with all others taken out."""
    coefs = _spectral_coefs(model, freqs, sfreq)
    precision = np.abs(coefs.conj().swapaxes(1, 2) @ np.linalg.solve(model.noise, coefs))
    own = np.sqrt(np.einsum("fii->fi", precision))
    return precision / (own[:, :, None] * own[:, None, :])


def ddtf(model: Mvar, freqs: np.ndarray, sfreq: float) -> np.ndarray:
    """Direct DTF: full-frequency DTF times partial coherence (Zhan et al. 2022, equation 4).

    Its size depends on ``freqs``, over which it is normalised.
    """
    return dtf(model, freqs, sfreq, full_frequency=True) * partial_coherence(model, freqs, sfreq)
