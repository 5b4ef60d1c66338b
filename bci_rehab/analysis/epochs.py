"""Cutting clean EEG into trials or windows, and rejecting those that are too large."""

from collections.abc import Sequence

import numpy as np

from bci_rehab.analysis.stretches import stretches
from bci_rehab.signals.recording import Signal


def padded(
    x: Signal, onsets: Sequence[float], interval_s: tuple[float, float], runs: Sequence[slice] = ()
) -> np.ndarray:
    """(trials, channels, samples) around the onsets, with NaN where nothing usable was recorded.

    ``runs`` are the signal's :func:`stretches`, for a caller that has them already.
    """
    offsets = interval_s[0] + np.arange(round((interval_s[1] - interval_s[0]) * x.sfreq)) / x.sfreq
    out = np.full((len(onsets), len(x.names), len(offsets)), np.nan)
    runs = runs or stretches(x)
    firsts, lasts = x.times[[run.start for run in runs]], x.times[[run.stop - 1 for run in runs]]
    for epoch, onset in zip(out, onsets, strict=True):
        wanted, half = onset + offsets, 0.5 / x.sfreq
        for index in np.flatnonzero((firsts <= wanted[-1] + half) & (lasts >= wanted[0] - half)):
            run = runs[index]
            at = int(np.searchsorted(wanted, firsts[index] - half))
            start = run.start + int(np.searchsorted(x.times[run], wanted[at] - half))
            piece = x.data[:, start : min(run.stop, start + len(offsets) - at)]
            epoch[:, at : at + piece.shape[1]] = piece
    return out


def leading(epoch: np.ndarray) -> np.ndarray:
    """The part of an epoch before its first missing sample."""
    return epoch[:, : np.append(np.isnan(epoch[0]), True).argmax()]


def windows(x: Signal, length_s: float, step_s: float) -> list[np.ndarray]:
    """Windows through each unbroken stretch, as views."""
    size, step = round(length_s * x.sfreq), max(1, round(step_s * x.sfreq))
    starts = (at for run in stretches(x) for at in range(run.start, run.stop - size + 1, step))
    return [x.data[:, at : at + size] for at in starts]


def reject(epochs: Sequence[np.ndarray], limit_uv: float) -> tuple[list[np.ndarray], str]:
    """Drop epochs beyond the limit. If most do, the limit does not suit: the calmer half stays."""
    if not limit_uv:
        return list(epochs), f"{len(epochs)} epochs were used."
    peaks = np.array(
        [1e6 * np.nanmax(np.abs(e - np.nanmean(e, axis=1, keepdims=True))) for e in epochs]
    )
    limit = max(limit_uv, float(np.median(peaks)))
    kept = [epoch for epoch, peak in zip(epochs, peaks, strict=True) if peak <= limit]
    note = f"{len(epochs) - len(kept)} of {len(epochs)} epochs went beyond ±{limit:.0f} µV and were rejected."
    if limit > limit_uv:
        note += (
            f" Most exceeded the set limit of ±{limit_uv:g} µV, so it was raised: read with care."
        )
    return kept, note
