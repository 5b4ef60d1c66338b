"""From raw windows to what is measured in them. No label is seen here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final

import numpy as np

from bci_rehab.connectivity.entropy import transfer_entropy
from bci_rehab.connectivity.undirected import pcc, plv
from bci_rehab.decoding.recipe import Recipe
from bci_rehab.errors import RehabError
from bci_rehab.signals.channels import nearest_motor_cortex
from bci_rehab.signals.filters import Band, CosineSpectrum

Measures = dict[str, np.ndarray]
"""Arrays with one row per window, by names such as ``cov 8-13`` or ``plv 13-20``."""

NIRS: Final = "nirs"
_BATCH = 16


def measure_name(family: str, band: Band) -> str:
    """The name of the measure from which a family of features is made."""
    return f"{'cov' if family in ('csp', 'tangent') else family} {band[0]:g}-{band[1]:g}"


def take(measures: Measures, rows: np.ndarray) -> Measures:
    """Some of the windows."""
    return {name: values[rows] for name, values in measures.items()}


def join(parts: Sequence[Measures]) -> Measures:
    """The windows of all parts, in order."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def average(measures: Measures) -> Measures:
    """One row that stands for all the windows."""
    return {name: values.mean(axis=0, keepdims=True) for name, values in measures.items()}


def _covariance(x: np.ndarray, shrinkage: float) -> np.ndarray:
    """Shrunk towards a sphere, which keeps it invertible after an average reference."""
    cov = x @ x.swapaxes(1, 2) / x.shape[2]
    power = np.trace(cov, axis1=1, axis2=2) / x.shape[1]
    return cov + (shrinkage * power + 1e-40)[:, None, None] * np.eye(x.shape[1])


@dataclass(frozen=True)
class Frontend:
    """Measures windows of the channels ``ch_names`` as a recipe says.

    ``alignment`` holds, by covariance name, a spatial filter that undoes drift.
    """

    recipe: Recipe
    ch_names: tuple[str, ...]
    alignment: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _paired(self) -> list[int]:
        return nearest_motor_cortex(self.ch_names, self.recipe.max_pair_channels)

    def check_rate(self, sfreq: float) -> None:
        """Refuse a sampling rate that cannot carry the recipe's bands."""
        top = max(high for _, high in self.recipe.bands)
        if not sfreq > 2 * top:
            raise RehabError(
                f"The recipe '{self.recipe.name}' uses frequencies up to {top:g} Hz, which EEG "
                f"sampled at {sfreq:g} Hz cannot hold. Record at more than {2 * top:g} Hz."
            )

    def __call__(self, windows: np.ndarray, sfreq: float) -> Measures:
        """Measure raw EEG, (windows, channels, samples), sampled at ``sfreq`` Hz."""
        self.check_rate(sfreq)
        starts = range(0, len(windows), _BATCH)
        return join([self._measure(windows[i : i + _BATCH], sfreq) for i in starts])

    def _measure(self, windows: np.ndarray, sfreq: float) -> Measures:
        recipe = self.recipe
        # Taking off the first sample makes a flat channel exactly zero.
        spectrum = CosineSpectrum(windows - windows[..., :1], sfreq, recipe.sfreq)
        out: Measures = {}
        for band in recipe.bands:
            name = measure_name("csp", band)
            x = spectrum.band(band, recipe.filter_order)
            if name in self.alignment:
                x = self.alignment[name] @ x
            out[name] = _covariance(x, recipe.shrinkage)
            for block in recipe.blocks:
                if block.family in ("pcc", "plv", "te") and band in block.bands_hz:
                    out[measure_name(block.family, band)] = self._pairs(block.family, x)
        return out

    def _pairs(self, family: str, x: np.ndarray) -> np.ndarray:
        x = x[:, self._paired]
        if family == "te":
            return transfer_entropy(x, self.recipe.te_bins)[:, ~np.eye(x.shape[1], dtype=bool)]
        return (plv if family == "plv" else pcc)(x)[:, ~np.tri(x.shape[1], dtype=bool)]


def usable_channels(recipe: Recipe, ch_names: Sequence[str], windows: np.ndarray) -> list[int]:
    """Indices of the channels to decode from: not flat, and within the recipe's limit."""
    alive = np.flatnonzero(np.median(np.ptp(windows, axis=2), axis=0) > 0)
    if len(alive) < 2:
        raise RehabError("Fewer than two EEG channels carry a signal. Check the electrodes.")
    return alive[nearest_motor_cortex([ch_names[i] for i in alive], recipe.max_channels)].tolist()
