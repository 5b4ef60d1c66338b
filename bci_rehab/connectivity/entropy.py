"""Binned transfer entropy with a history of one sample (Schreiber 2000).

Each state of a channel is held as a bit mask over time. A joint count is then
the number of bits that two masks share, which takes 64 samples per instruction.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic


def discretise(x: np.ndarray, bins: int) -> np.ndarray:
    """Number the samples of each channel by ``bins`` equally filled amplitude bins."""
    n_samples = x.shape[-1]
    ordered = np.sort(x, axis=-1)
    states = np.zeros(x.shape, np.uint8)
    for edge in range(1, bins):
        states += x >= ordered[..., edge * n_samples // bins, None]
    return states


def transfer_entropy(x: np.ndarray, bins: int = 4) -> np.ndarray:
    """Transfer entropy between all ordered pairs of channels, in bits.

    Parameters
    ----------
    x : ndarray, shape (..., n_channels, n_samples)
    bins : int
        Amplitude bins per channel, from 2 to 16.

    Returns
    -------
    m : ndarray, shape (..., n_channels, n_channels)
        ``m[i, j]`` is the flow from channel ``j`` to channel ``i``.
    """
    if not 2 <= bins <= 16:
        raise ValueError(f"bins must be from 2 to 16, not {bins}.")
    if x.shape[-1] < 2:
        raise ValueError("Transfer entropy needs at least two samples.")
    states = discretise(x, bins).reshape(-1, *x.shape[-2:])
    counts = np.arange(x.shape[-1])
    n_log_n = counts * np.log2(np.maximum(counts, 1))
    return _all_pairs(states, bins, n_log_n).reshape(*x.shape[:-1], x.shape[-2])


@intrinsic
def _popcount(_context: Any, _word: Any) -> Any:
    def emit(_ctx: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@njit(cache=True, nogil=True)
def _state_masks(states: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of each channel's present state and next state, (bins, words, channels)."""
    n_channels, n_samples = states.shape
    now = np.zeros((bins, (n_samples + 62) // 64, n_channels), np.uint64)
    after = np.zeros_like(now)
    for channel in range(n_channels):
        for t in range(n_samples - 1):
            bit = np.uint64(1) << np.uint64(t & 63)
            now[states[channel, t], t >> 6, channel] |= bit
            after[states[channel, t + 1], t >> 6, channel] |= bit
    return now, after


@njit(cache=True, nogil=True)
def _inflow(
    now: np.ndarray, after: np.ndarray, target: int, n_log_n: np.ndarray, out: np.ndarray
) -> None:
    """Add ``n * (H(next | own past) - H(next | own and source's past))`` per source."""
    bins, n_words, n_channels = now.shape
    step = np.empty(n_words, np.uint64)
    joint = np.empty(n_channels, np.int64)
    with_past = np.empty((bins, n_channels), np.int64)
    for past in range(bins):
        with_past[:] = 0
        n_past = 0
        for future in range(bins):
            n_step = 0
            for word in range(n_words):
                step[word] = now[past, word, target] & after[future, word, target]
                n_step += _popcount(step[word])
            if n_step == 0:
                continue
            n_past += n_step
            out -= n_log_n[n_step]
            for state in range(bins):
                joint[:] = 0
                for word in range(n_words):
                    mask = step[word]
                    for source in range(n_channels):
                        joint[source] += _popcount(mask & now[state, word, source])
                for source in range(n_channels):
                    out[source] += n_log_n[joint[source]]
                    with_past[state, source] += joint[source]
        for source in range(n_channels):
            out[source] += n_log_n[n_past]
            for state in range(bins):
                out[source] -= n_log_n[with_past[state, source]]


@njit(cache=True, nogil=True)
def _all_pairs(states: np.ndarray, bins: int, n_log_n: np.ndarray) -> np.ndarray:
    n_windows, n_channels, n_samples = states.shape
    out = np.zeros((n_windows, n_channels, n_channels))
    for window in range(n_windows):
        now, after = _state_masks(states[window], bins)
        for target in range(n_channels):
            _inflow(now, after, target, n_log_n, out[window, target])
            out[window, target, target] = 0.0
    return np.maximum(out / (n_samples - 1), 0.0)
