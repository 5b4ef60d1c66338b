"""Spellings of units, and a check of a declared unit against the signal."""

import re
import unicodedata

import numpy as np

from bci_rehab.errors import RehabError
from bci_rehab.signals.filters import detrend

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_PLAUSIBLE_V = (0.3e-6, 1.5e-3)


def _scale(unit: str, base: str) -> float | None:
    text = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u")
    text = re.sub(r"[\s_\[\]()]", "", text)
    if re.fullmatch(r"0|-[369]", text):  # mne-lsl sends the power of ten
        return 10.0 ** int(text)
    match = re.fullmatch(rf"(milli|micro|nano|m|u|n|)-?(?:{base})", text)
    return _PREFIXES[match[1]] if match else None


def volts_per(unit: str) -> float | None:
    """Volts in one ``unit``, or None if it is not a known unit of voltage."""
    if unit.startswith("FIFF"):  # mne-realtime sends any of MNE's constants with the unit's value
        from mne.io.constants import FIFF

        return 1.0 if FIFF.get(unit) == FIFF.FIFF_UNIT_V else None
    return _scale(unit, "v|volts?")


def molar_per(unit: str) -> float | None:
    """Mol/L in one ``unit``, or None if it is not a known unit of concentration."""
    return _scale(unit, "m|molar|moles?|mol(?:es?)?(?:/l|/lit(?:er|re))?")


def check_amplitude(eeg: np.ndarray, source: str) -> None:
    """Refuse EEG (channels, samples), taken to be in volts, that cannot be in volts."""
    spread = detrend(eeg[np.isfinite(eeg).all(axis=1) & (np.ptp(eeg, axis=1) > 0)]).std(axis=1)
    if not spread.size or _PLAUSIBLE_V[0] <= (typical := np.median(spread)) <= _PLAUSIBLE_V[1]:
        return
    cause = "Either its unit is wrong"
    if typical > _PLAUSIBLE_V[1]:
        cause = "Either the cap or its reference is not connected, or its unit is wrong"
    else:
        cause += ", or the amplifier is shorted"
    raise RehabError(
        f"By its declared unit, {source} measures {typical * 1e6:.3g} microvolts, where EEG is "
        f"about 5 to 100. {cause}. To correct the unit of a live stream, set `unit` in an "
        "amplifier profile in devices/."
    )
