"""Filtering and resampling each unbroken stretch by itself, so that no artefact rings into another."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import signal

from bci_rehab.errors import RehabError
from bci_rehab.signals.recording import Recording, Signal
from bci_rehab.signals.timing import SMALLEST_GAP_S
from bci_rehab.signals.trials import eeg_of

_SHORTEST_S = 1.0


def stretches(x: Signal, excluded: Sequence[tuple[float, float]] = ()) -> list[slice]:
    """The runs of a second or more with no gap, no NaN and nothing excluded."""
    good = np.ones(len(x.times), bool)
    for row in x.data:
        good &= np.isfinite(row)
    for start, end in excluded:
        good[np.searchsorted(x.times, start) : np.searchsorted(x.times, end)] = False
    breaks = (np.diff(x.times) > SMALLEST_GAP_S + 1.5 / x.sfreq) | np.diff(good)
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(good)]
    runs = map(slice, edges[:-1], edges[1:])
    return [
        run for run in runs if run.stop - run.start >= _SHORTEST_S * x.sfreq and good[run.start]
    ]


def _resample(x: Signal, runs: list[slice], sfreq: float) -> Signal:
    ratio = Fraction(sfreq / x.sfreq).limit_denominator(1000)
    times = [
        np.interp(
            np.arange(int((run.stop - run.start) * ratio)) / float(ratio),
            np.arange(run.stop - run.start),
            x.times[run],
        )
        for run in runs
    ]
    data, at = np.empty((len(x.names), sum(map(len, times)))), 0
    taps = np.ones(1)
    if ratio != 1:
        widest = max(ratio.numerator, ratio.denominator)
        taps = signal.firwin(20 * widest + 1, 1 / widest, window=("kaiser", 7.0))
    for run, own in zip(runs, times, strict=True):
        for rows in np.array_split(
            np.arange(len(data)), 1 + (run.stop - run.start) * len(data) // 10**7
        ):
            piece = x.data[rows, run].astype(float)
            offset = piece.mean(axis=1, keepdims=True)
            resampled = signal.resample_poly(
                piece - offset, *ratio.as_integer_ratio(), 1, taps, "line"
            )
            data[rows, at : at + len(own)] = resampled[:, : len(own)] + offset
        at += len(own)
    return Signal(
        x.names, x.sfreq * ratio.numerator / ratio.denominator, data, np.concatenate(times)
    )


def usable_part(recording: Recording, sfreq: float) -> Recording:
    """A copy with only the unstimulated, unbroken EEG, at ``sfreq`` Hz (0 keeps the rate)."""
    eeg = eeg_of(recording)
    if not (runs := stretches(eeg, recording.excluded())):
        raise RehabError(
            f"{recording.name} has no second of unbroken EEG. Choose another recording."
        )
    eeg, sfreq = _resample(eeg, runs, sfreq or eeg.sfreq), sfreq or eeg.sfreq
    return replace(recording, eeg=eeg, eog=recording.eog and _resample(recording.eog, runs, sfreq))


def filter_in_place(x: Signal, low_hz: float, high_hz: float, fir: bool = False) -> None:
    """Zero-phase high-pass and low-pass; 0, or a limit at the top of the spectrum, is none."""
    high_hz = high_hz if high_hz < x.sfreq / 2 else 0.0
    kinds = (("highpass", low_hz), ("lowpass", high_hz))
    sections = [signal.butter(4, hz, kind, fs=x.sfreq, output="sos") for kind, hz in kinds if hz]
    for run in stretches(x) if sections else ():
        for rows in np.array_split(np.arange(len(x.data)), -(-len(x.data) // 16)):
            piece = x.data[rows, run] - x.data[rows, run].mean(axis=1, keepdims=True)
            if fir:
                from mne.filter import filter_data

                piece = filter_data(
                    piece, x.sfreq, low_hz or None, high_hz or None, verbose="error"
                )
            else:
                padding = min(piece.shape[1] - 1, round(3 * x.sfreq / (low_hz or high_hz)))
                piece = signal.sosfiltfilt(
                    np.vstack(sections), piece, padtype="even", padlen=padding
                )
            x.data[rows, run] = piece


def mix_in_place(x: Signal, matrix: np.ndarray) -> None:
    """Apply a spatial filter."""
    for at in range(0, x.data.shape[1], 50_000):
        x.data[:, at : at + 50_000] = matrix @ x.data[:, at : at + 50_000]
