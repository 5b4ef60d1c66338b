"""Each study's connectivity, from a list of epochs, on all cores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from bci_rehab.analysis.settings import AdtfSettings, DdtfSettings, NetworkSettings, TgmaSettings
from bci_rehab.connectivity import mvar
from bci_rehab.connectivity.adaptive import adtf, kalman_mvar
from bci_rehab.connectivity.association import FEWEST_VECTORS, tgma, wavelet_band
from bci_rehab.connectivity.directed import ddtf
from bci_rehab.connectivity.entropy import transfer_entropy
from bci_rehab.connectivity.undirected import pcc, plv
from bci_rehab.errors import RehabError
from bci_rehab.progress import Progress
from bci_rehab.signals.filters import bandpass

T = TypeVar("T")
Epochs = Sequence[np.ndarray]
_CHECKED_WINDOWS = 6
_SAMPLES_PER_WEIGHT = 3
_SETTLING_S = 0.5
_PHILIPS_LOWS_HZ = (6.25, 12.5, 25.0)


@dataclass(frozen=True)
class Estimate:
    """``matrix`` is the mean over epochs and time. ADTF also has ``series`` at ``times``."""

    matrix: np.ndarray
    others: dict[str, np.ndarray] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    times: np.ndarray | None = None
    series: np.ndarray | None = None


def _each(job: Callable[[np.ndarray], T], epochs: Epochs, progress: Progress) -> list[T]:
    results = []
    with threadpool_limits(1):
        for result in Parallel(-1, prefer="threads", return_as="generator")(
            map(delayed(job), epochs)
        ):
            results.append(result)
            progress(len(results), len(epochs))
    return results


def _orders(
    epochs: Epochs, low: int, high: int, ridge: float, progress: Progress
) -> dict[str, int]:
    """The order that each criterion prefers, on average over the epochs."""
    n, size = len(epochs[0]), min(epoch.shape[1] for epoch in epochs)
    if (high := min(high, size // (_SAMPLES_PER_WEIGHT * n + 1))) < low:
        raise RehabError(
            f"Epochs of {size} samples are too short to model {n} channels. Use fewer."
        )
    curves = _each(lambda epoch: mvar.order_criteria(epoch, high, ridge), epochs, progress)
    means = {name: np.mean([curve[name] for curve in curves], axis=0) for name in mvar.CRITERIA}
    return {name: low + int(mean[low - 1 :].argmin()) for name, mean in means.items()}


def _band_freqs(band_hz: tuple[float, float]) -> np.ndarray:
    whole = np.arange(np.ceil(band_hz[0]), band_hz[1] + 1e-9)
    return whole if len(whole) else np.array([np.round(np.mean(band_hz))])


def ddtf_estimate(
    epochs: Epochs, sfreq: float, settings: DdtfSettings, progress: Progress
) -> Estimate:
    """dDTF on a 1 Hz grid up to half the sampling rate, as a mean over the band."""
    orders = _orders(epochs, 1, settings.max_order, settings.ridge, progress)
    order, freqs = settings.order or orders[settings.criterion], np.arange(1, sfreq / 2 + 1e-9)
    in_band = np.isin(freqs, _band_freqs(settings.band_hz))

    def fit(epoch: np.ndarray) -> tuple[mvar.Mvar, np.ndarray]:
        model = mvar.fit_mvar(epoch, order, settings.ridge)
        return model, ddtf(model, freqs, sfreq)[in_band].mean(axis=0)

    models, matrices = zip(*_each(fit, epochs, progress), strict=True)
    checked = np.unique(np.linspace(0, len(epochs) - 1, _CHECKED_WINDOWS).astype(int))
    root = max(mvar.largest_root(models[index]) for index in checked)
    white = int(sum(mvar.whiteness_p(models[index], epochs[index]) > 0.05 for index in checked))
    note = (
        f"MVAR order {order} ({', '.join(f'{name.upper()} {p}' for name, p in orders.items())}). "
        f"Of {len(checked)} windows checked, {'all are' if root < 1 else 'NOT ALL are'} stable "
        f"and {white} have white residuals."
    )
    model = {
        "order": order,
        "orders": orders,
        "largest_root": root,
        "white_share": white / len(checked),
    }
    return Estimate(np.mean(matrices, axis=0), model=model, notes=[note])


def adtf_estimate(
    epochs: Epochs, sfreq: float, settings: AdtfSettings, progress: Progress
) -> Estimate:
    """ADTF over time. The first half-second, in which the filter settles, is not reported."""
    order = (
        settings.order or _orders(epochs, 2, settings.max_order, settings.ridge, progress)["aic"]
    )
    step, freqs = max(1, round(settings.step_s * sfreq)), _band_freqs(settings.band_hz)
    each = _each(
        lambda x: adtf(kalman_mvar(x, order, settings.drift, step), freqs, sfreq), epochs, progress
    )
    elapsed = np.arange(len(each[0])) * step / sfreq
    settled = elapsed >= min(_SETTLING_S, elapsed[-1] / 2)
    series, times = np.mean(each, axis=0)[settled], settings.epoch_s[0] + elapsed[settled]
    starts = np.arange(max(0.0, settings.epoch_s[0]), times[-1], settings.snapshot_s)
    spans = {
        start: (times >= start - 1e-9) & (times < start + settings.snapshot_s - 1e-9)
        for start in starts
    }
    snapshots = {
        f"from {start:g} s": series[rows].mean(axis=0)
        for start, rows in spans.items()
        if rows.any()
    }
    return Estimate(
        series.mean(axis=0), snapshots, {"order": order}, [f"MVAR order {order}."], times, series
    )


def tgma_estimate(
    epochs: Epochs, sfreq: float, settings: TgmaSettings, progress: Progress
) -> Estimate:
    """tGMA in the three wavelet bands, and in the one nearest to ``band_hz``."""

    def level_of(centre_hz: float) -> int:
        return max(1, round(np.log2(sfreq / centre_hz) - 0.5))

    chosen = level_of(float(np.sqrt(np.prod(settings.band_hz))))
    levels = sorted(
        {chosen, *(level_of(low * np.sqrt(2)) for low in _PHILIPS_LOWS_HZ)}, reverse=True
    )
    shortest = FEWEST_VECTORS + (settings.embedding - 1) * settings.delay

    def measure(epoch: np.ndarray) -> dict[int, np.ndarray]:
        bands = {level: wavelet_band(epoch, level) for level in levels}
        return {
            k: tgma(x, settings.embedding, settings.delay)
            for k, x in bands.items()
            if x.shape[1] >= shortest
        }

    results, bands, notes = _each(measure, epochs, progress), {}, []
    titles = {level: f"{sfreq / 2 ** (level + 1):g}-{sfreq / 2**level:g} Hz" for level in levels}
    for level, title in titles.items():
        if len(own := [result[level] for result in results if level in result]) < len(epochs):
            notes.append(f"{len(epochs) - len(own)} epochs are too short for the band {title}.")
        if own:
            bands[title] = np.mean(own, axis=0)
    if titles[chosen] not in bands:
        raise RehabError(
            f"Every epoch is too short for the band {titles[chosen]}. Choose a higher one."
        )
    notes.append(f"The measures are those of the wavelet band {titles[chosen]}.")
    return Estimate(bands[titles[chosen]], bands, notes=notes)


def pairwise_estimate(
    method: str, epochs: Epochs, sfreq: float, settings: NetworkSettings, progress: Progress
) -> Estimate:
    """PCC, PLV or TE within the band."""
    measure = {"pcc": pcc, "plv": plv}.get(method, transfer_entropy)
    each = _each(lambda x: measure(bandpass(x, sfreq, settings.band_hz, sfreq)), epochs, progress)
    return Estimate(np.mean(each, axis=0))
