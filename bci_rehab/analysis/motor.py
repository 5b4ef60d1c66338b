"""The EEG and haemodynamic responses to a movement (Liang et al. 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bci_rehab.analysis import epochs as cutting
from bci_rehab.analysis.graphs import hemisphere_masks
from bci_rehab.analysis.preprocess import clean
from bci_rehab.analysis.settings import MotorSettings
from bci_rehab.analysis.stretches import filter_in_place
from bci_rehab.connectivity.undirected import plv
from bci_rehab.errors import RehabError
from bci_rehab.settings import validate
from bci_rehab.signals.channels import canonical
from bci_rehab.signals.filters import bandpass
from bci_rehab.signals.recording import Recording
from bci_rehab.signals.trials import check_labels

_WINDOW_S, _STEP_S = 0.5, 0.05
_FREQS = np.arange(4.0, 36.0)
_FEWEST_TRIALS = 3


def ersp(
    epochs: Sequence[np.ndarray], sfreq: float, start_s: float, baseline_s: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Event-related spectral perturbation, from half-second Hann windows.

    Parameters
    ----------
    epochs : (n_trials, n_channels, n_samples)
        Starting ``start_s`` from the event. A window with a NaN is left out of its mean, and
        a time that fewer than three trials reach is NaN.

    Returns
    -------
    db : ndarray, shape (n_channels, n_freqs, n_times)
        The mean power over trials, in dB relative to its mean over ``baseline_s``.
    freqs, times : ndarray
    """
    size, step, freqs = (
        round(_WINDOW_S * sfreq),
        max(1, round(_STEP_S * sfreq)),
        _FREQS[sfreq / 2 > _FREQS],
    )
    waves = np.hanning(size)[:, None] * np.exp(
        -2j * np.pi * np.outer(np.arange(size), freqs) / sfreq
    )
    waves -= (
        np.outer(np.hanning(size), waves.sum(axis=0)) / np.hanning(size).sum()
    )  # blind to offsets
    total: Any = 0.0
    count: Any = 0
    for epoch in epochs:
        pieces = np.ascontiguousarray(sliding_window_view(epoch, size, axis=1)[:, ::step])
        power = (pieces @ waves.real) ** 2 + (pieces @ waves.imag) ** 2
        total, count = total + np.nan_to_num(power), count + np.isfinite(power[0, :, 0])
    mean = (
        total / np.where(count >= min(_FEWEST_TRIALS, len(epochs)), count, np.nan)[:, None]
    ).swapaxes(1, 2)
    times = start_s + (np.arange(mean.shape[2]) * step + size / 2) / sfreq
    baseline = mean[
        ..., (times >= baseline_s[0]) & (times <= baseline_s[1]) & np.isfinite(mean[0, 0])
    ]
    if not baseline.size:
        raise RehabError(
            "Too few trials have usable EEG in the baseline. Change baseline_s and epoch_s."
        )
    return 10 * np.log10(mean / baseline.mean(axis=2, keepdims=True)), freqs, times


def erd_index(
    db: np.ndarray,
    freqs: np.ndarray,
    times: np.ndarray,
    band_hz: tuple[float, float],
    interval_s: tuple[float, float],
) -> np.ndarray:
    """The mean of an ERSP's negative values within a band and a time, per channel; 0 if none is."""
    rows, columns = (
        (freqs >= band_hz[0]) & (freqs <= band_hz[1]),
        (times >= interval_s[0]) & (times <= interval_s[1]),
    )
    box = db[:, rows][:, :, columns].reshape(len(db), -1)
    index = np.where(box < 0, box, 0).sum(axis=1) / np.maximum((box < 0).sum(axis=1), 1)
    return np.where(np.isfinite(box).any(axis=1), index, np.nan)


@dataclass(frozen=True)
class MotorResponse:
    """``ersp_db`` is (channels, ``freqs``, ``times``), and ``erd`` each channel's index in dB."""

    channels: list[str]
    channel: str
    ersp_db: np.ndarray
    freqs: np.ndarray
    times: np.ndarray
    erd: np.ndarray
    measures: dict[str, float]
    lesion_side: str | None
    settings: MotorSettings
    notes: list[str]


def _onsets(recording: Recording, task: Sequence[str]) -> list[float]:
    if not task:
        raise RehabError("This analysis needs trials. Give their labels with --task.")
    check_labels([recording], dict.fromkeys(task, "task"))
    return [event.onset for event in recording.events if event.label in task]


def motor_response(
    recording: Recording, task: Sequence[str], lesion_side: str | None = None, **settings: Any
) -> MotorResponse:
    """ERSP maps, the ERD index at ``channel``, and the phase synchronisation index (PSI).

    PSI is the mean PLV in ``psi_hz`` after the cue, within each hemisphere and between them.
    A stimulated trial counts up to its stimulation. See docs/analyses.md for ``settings``.
    """
    chosen, onsets = (
        validate(MotorSettings, settings, "the settings of motor"),
        _onsets(recording, task),
    )
    cleaned = clean(recording, chosen, lesion_side)
    eeg, channel, notes = cleaned.eeg, canonical(chosen.channel), [*recording.notes, *cleaned.notes]
    if channel not in eeg.names:
        notes.append(f"The channel {channel} is missing, so its ERD index is too.")
    start, end = chosen.epoch_s[0] - _WINDOW_S / 2, chosen.epoch_s[1] + _WINDOW_S / 2
    if not (
        epochs := [e for e in cutting.padded(eeg, onsets, (start, end)) if np.isfinite(e[0]).any()]
    ):
        raise RehabError(f"No trial labelled {', '.join(task)} has usable EEG. Check the labels.")
    epochs, note = cutting.reject(epochs, chosen.reject_uv if chosen.preprocess else 0)
    db, freqs, times = ersp(epochs, eeg.sfreq, start, chosen.baseline_s)
    erd = erd_index(db, freqs, times, chosen.erd_hz, chosen.erd_s)
    measures = {"erd_db": float(erd[eeg.names.index(channel)]) if channel in eeg.names else np.nan}
    after = [cutting.leading(epoch[:, max(0, round(-start * eeg.sfreq)) :]) for epoch in epochs]
    locking = [
        plv(bandpass(x, eeg.sfreq, chosen.psi_hz, min(eeg.sfreq, 128)))
        for x in after
        if x.shape[1] >= eeg.sfreq
    ]
    for region, mask in hemisphere_masks(eeg.names, cleaned.lesion_side).items():
        measures[f"psi_{region}"] = (
            float(np.mean(locking, axis=0)[mask].mean()) if locking and mask.any() else np.nan
        )
    return MotorResponse(
        eeg.names,
        channel,
        db,
        freqs,
        times,
        erd,
        measures,
        cleaned.lesion_side,
        chosen,
        [*notes, note],
    )


@dataclass(frozen=True)
class HaemodynamicResponse:
    """``mean`` and its standard ``error`` over trials, in mol/L, for ``hbo``, ``hbr`` and ``hbt``."""

    times: np.ndarray
    mean: dict[str, np.ndarray]
    error: dict[str, np.ndarray]
    measures: dict[str, float]
    settings: MotorSettings
    notes: list[str]


def haemodynamic_response(
    recording: Recording, task: Sequence[str], **settings: Any
) -> HaemodynamicResponse:
    """The region's mean response from its baseline before the cue.

    The measures are each curve's peak (for HbR its trough) in µmol/L, the peak's time, and the
    area under the curve after the cue in µmol/L s.
    """
    chosen, onsets = (
        validate(MotorSettings, settings, "the settings of motor"),
        _onsets(recording, task),
    )
    if (nirs := recording.nirs) is None:
        raise RehabError(f"{recording.name} holds no fNIRS. Choose a recording that does.")
    pairs = [name.split()[0] for name in nirs.names[::2]]
    if unknown := [pair for pair in chosen.region if pair not in pairs]:
        raise RehabError(
            f"There is no fNIRS pair {', '.join(unknown)}. There are {', '.join(pairs)}."
        )
    both = nirs.data.reshape(len(pairs), 2, -1)
    lit = np.isfinite(both).mean(axis=(1, 2)) > 0.9
    used = [i for i, pair in enumerate(pairs) if lit[i] and pair in (chosen.region or pairs)]
    if not used:
        raise RehabError("No fNIRS pair of the region received light. Choose another region.")
    region = replace(nirs, names=["hbo", "hbr"], data=both[used].mean(axis=0))
    filter_in_place(region, *chosen.nirs_hz)
    epochs = cutting.padded(region, onsets, chosen.nirs_epoch_s)
    times = chosen.nirs_epoch_s[0] + np.arange(epochs.shape[2]) / nirs.sfreq
    if (
        not len(epochs := epochs[np.isfinite(epochs).all(axis=(1, 2))])
        or not times[0] < 0 < times[-1]
    ):
        raise RehabError("No trial has whole fNIRS before and after its cue. Change nirs_epoch_s.")
    epochs -= epochs[..., times < 0].mean(axis=2, keepdims=True)
    curves = {"hbo": epochs[:, 0], "hbr": epochs[:, 1], "hbt": epochs.sum(axis=1)}
    mean, measures, after = {name: x.mean(axis=0) for name, x in curves.items()}, {}, times >= 0
    for name, curve in mean.items():
        at = int((-curve if name == "hbr" else curve)[after].argmax())
        measures[f"{name}_peak_um"] = float(1e6 * curve[after][at])
        measures[f"{name}_peak_s"] = float(times[after][at])
        measures[f"{name}_area_um_s"] = float(1e6 * np.trapezoid(curve[after], times[after]))
    error = {name: x.std(axis=0) / np.sqrt(max(1, len(x) - 1)) for name, x in curves.items()}
    note = f"The mean of {len(used)} of {len(pairs)} fNIRS pairs, over {len(epochs)} of {len(onsets)} trials."
    return HaemodynamicResponse(times, mean, error, measures, chosen, [note])
