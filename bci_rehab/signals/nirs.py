"""Light intensity to optical density to haemoglobin, one sample at a time."""

from collections.abc import Sequence
from functools import cache
from typing import Protocol

import numpy as np

KINDS = ("intensity", "density", "hbo", "hbr")
_PATHLENGTH_FACTOR = 6.0


class NirsChannel(Protocol):
    """What the conversion needs to know of a channel."""

    @property
    def kind(self) -> str: ...
    @property
    def pair(self) -> str: ...
    @property
    def scale(self) -> float | None: ...
    @property
    def wavelength_nm(self) -> float: ...
    @property
    def distance_m(self) -> float: ...


@cache
def _beer_lambert(wavelengths_nm: tuple[int, ...]) -> np.ndarray:
    """The matrix from densities to (HbO, HbR) at one metre, from MNE's extinction table."""
    import mne

    names = [f"S1_D1 {nm}" for nm in wavelengths_nm]
    info = mne.create_info(names, 1.0, "fnirs_od")
    for channel, nm in zip(info["chs"], wavelengths_nm, strict=True):
        channel["loc"][3:10] = [0.01, 0, 0, 0.04, 0, 0, nm]
    with mne.use_log_level("error"):
        unit = mne.io.RawArray(np.eye(len(names)), info)
        return 0.03 * mne.preprocessing.nirs.beer_lambert_law(unit, _PATHLENGTH_FACTOR).get_data()


class Haemoglobin:
    """Converts a stream's values to HbO and HbR in mol/L.

    Each source-detector pair is taken from its rawest complete form, so values that
    are already densities or haemoglobin are never converted again.
    """

    def __init__(self, channels: Sequence[NirsChannel]) -> None:
        self.names: list[str] = []
        self._pairs: list[tuple[list[int], bool, np.ndarray]] = []
        for pair in dict.fromkeys(c.pair for c in channels if c.pair):
            own = [(i, c) for i, c in enumerate(channels) if c.pair == pair and c.scale]
            if found := self._from_light(own) or self._from_haemoglobin(own):
                self._pairs.append(found)
                self.names += [f"{pair} hbo", f"{pair} hbr"]

    @staticmethod
    def _from_light(
        own: list[tuple[int, NirsChannel]],
    ) -> tuple[list[int], bool, np.ndarray] | None:
        for kind in ("intensity", "density"):
            lights = {round(c.wavelength_nm): (i, c) for i, c in own if c.kind == kind}
            if len(lights) >= 2:
                rows, picked = zip(*(lights[nm] for nm in sorted(lights)), strict=True)
                matrix = _beer_lambert(tuple(sorted(lights))) / picked[0].distance_m
                return list(rows), kind == "intensity", matrix * [c.scale for c in picked]
        return None

    @staticmethod
    def _from_haemoglobin(
        own: list[tuple[int, NirsChannel]],
    ) -> tuple[list[int], bool, np.ndarray] | None:
        found = {c.kind: (i, c.scale or 0.0) for i, c in own}
        if not {"hbo", "hbr"} <= found.keys():
            return None
        (hbo, hbo_scale), (hbr, hbr_scale) = found["hbo"], found["hbr"]
        return [hbo, hbr], False, np.diag([hbo_scale, hbr_scale])

    def __call__(self, values: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
        """Convert (channels, samples) to (``names``, samples).

        Intensities are compared with ``reference``, one per channel, by default the
        first usable sample; another reference only adds a constant. Light that is
        zero or negative gives NaN.
        """
        out = np.empty((len(self.names), values.shape[1]))
        for index, (rows, is_intensity, matrix) in enumerate(self._pairs):
            x = values[rows].astype(float)
            x[~np.isfinite(x)] = np.nan
            if is_intensity and x.size:
                x[x <= 0] = np.nan
                first = x[np.arange(len(rows)), np.isfinite(x).argmax(axis=1)]
                x = -np.log(x / (first if reference is None else reference[rows])[:, None])
            out[2 * index : 2 * index + 2] = matrix @ x
        return out
