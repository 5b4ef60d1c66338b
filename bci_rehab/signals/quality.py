"""Signal quality, in words that say what to do."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from bci_rehab.errors import RehabError
from bci_rehab.signals.description import Stream
from bci_rehab.signals.filters import bandpass, detrend
from bci_rehab.signals.recording import Recording
from bci_rehab.signals.timing import measure_rate
from bci_rehab.signals.trials import eeg_of
from bci_rehab.signals.units import check_amplitude

_PROBES, _PROBE_S = 9, 2.0
_FLAT_V = 0.1e-6
_NOISY_V = 150e-6
_NOISY_RATIO = 5.0
_MAINS_V = 30e-6
_RAIL_FRACTION = 0.25
_LEAST_COUPLING = 0.5
_RATE_TOLERANCE = 0.02

_ADVICE = {
    "missing": "sends no values (NaN). Check the amplifier's connection.",
    "flat": "flat. Check that the electrode is plugged in and touches the scalp.",
    "saturated": "saturated. Press the electrode down, add gel, and check the ground electrode.",
    "noisy": "noisy. Add gel, fix the cable in place, and ask the patient to relax jaw and neck.",
    "mains 50": "50 Hz mains hum. Add gel, and move power cables away.",
    "mains 60": "60 Hz mains hum. Add gel, and move power cables away.",
    "dark": "no light arrives. Check that the optodes are plugged in and sit in the cap.",
    "coupling": "poor contact with the scalp. Part the hair under the optodes.",
}


@dataclass(frozen=True)
class Finding:
    """One kind of problem, and the channels that have it."""

    problem: str
    channels: tuple[str, ...]
    text: str


def _findings(problems: dict[str, str]) -> list[Finding]:
    out = []
    for problem, advice in _ADVICE.items():
        if names := tuple(name for name, found in problems.items() if found == problem):
            out.append(Finding(problem, names, f"{', '.join(names)}: {advice}"))
    return out


def _mains_rms(eeg: np.ndarray, sfreq: float, mains_hz: float) -> np.ndarray:
    if sfreq <= 2 * (mains_hz + 1):
        return np.zeros(len(eeg))
    freqs, power = signal.periodogram(eeg, sfreq, "hann")
    offset = np.abs(freqs - mains_hz)
    line = power[:, offset <= 1.5] - np.median(power[:, offset <= 8], axis=1, keepdims=True)
    return np.sqrt(np.maximum(line.sum(axis=1) * freqs[1], 0))


def check_eeg(eeg: np.ndarray, sfreq: float, names: Sequence[str]) -> list[Finding]:
    """Judge a second or more of EEG in volts, (channels, samples)."""
    finite = np.isfinite(eeg)
    filled = finite.mean(axis=0) >= np.median(finite.mean(axis=0))  # NaN on all is lost samples
    missing = ~finite[:, filled].all(axis=1)
    x = np.where(missing[:, None], 0.0, eeg[:, filled])
    railed = (x == x.max(axis=1, keepdims=True)) | (x == x.min(axis=1, keepdims=True))
    # The median over half-seconds lets a blink pass.
    band = bandpass(x, sfreq, (4, 40), 100)
    parts = np.array_split(band, max(1, band.shape[1] // 50), axis=1)
    rms = np.median([part.std(axis=1) for part in parts], axis=0)
    flat = rms < _FLAT_V
    typical = np.median(rms[~flat]) if not flat.all() else np.inf
    tests = {
        "missing": missing,
        "saturated": (railed.mean(axis=1) > _RAIL_FRACTION) & (np.abs(x).max(axis=1) > 200e-6),
        "flat": flat,
        "noisy": (rms > _NOISY_V) | (rms > _NOISY_RATIO * typical),
        "mains 50": _mains_rms(detrend(x), sfreq, 50) > _MAINS_V,
        "mains 60": _mains_rms(detrend(x), sfreq, 60) > _MAINS_V,
    }
    worst = {n: next((p for p, bad in tests.items() if bad[i]), "") for i, n in enumerate(names)}
    return _findings(worst)


def lasting_problems(recording: Recording) -> dict[str, str]:
    """The EEG channels that are unusable in most of a recording, and why. A wrong unit is refused."""
    eeg, excluded = eeg_of(recording), recording.excluded()
    size = min(round(_PROBE_S * eeg.sfreq), eeg.data.shape[1])
    if size < max(0.5 * eeg.sfreq, 20):
        raise RehabError(f"{recording.name} is too short to analyse. Choose another recording.")
    starts = np.linspace(0, eeg.data.shape[1] - size, 3 * _PROBES).astype(int).tolist()
    calm = [
        s
        for s in starts
        if not any(a < eeg.times[s + size - 1] and eeg.times[s] < b for a, b in excluded)
    ]
    probes = [
        eeg.data[:, s : s + size].astype(float)
        for s in (calm or starts)[:: max(1, len(calm) // _PROBES)]
    ]
    check_amplitude(probes[len(probes) // 2], recording.name)
    votes = Counter(
        (name, finding.problem)
        for probe in probes
        for finding in check_eeg(probe, eeg.sfreq, eeg.names)
        for name in finding.channels
        if not finding.problem.startswith("mains")  # hum lies above the bands that are used
    )
    return {name: problem for (name, problem), n in votes.items() if n > len(probes) / 2}


def scalp_coupling(first: np.ndarray, second: np.ndarray, sfreq: float) -> float:
    """Correlation of two wavelengths in the band of the pulse (Pollonini et al. 2014)."""
    sos = signal.butter(3, (0.7, 1.5), "bandpass", fs=sfreq, output="sos")
    a, b = signal.sosfiltfilt(sos, detrend(np.array([first, second])))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or np.inf))


def check_nirs(values: np.ndarray, sfreq: float, stream: Stream) -> list[Finding]:
    """Judge an fNIRS stream's own values, (channels, samples); coupling needs 5 s."""
    pairs: dict[str, list[np.ndarray]] = {}
    for row, channel in zip(values.astype(float), stream.channels, strict=True):
        if channel.kind == "intensity":
            pairs.setdefault(channel.pair, []).append(-np.log(np.where(row > 0, row, np.nan)))
        elif channel.kind == "density":
            pairs.setdefault(channel.pair, []).append(row)
    problems = {}
    for pair, rows in pairs.items():
        if np.isfinite(rows).mean(axis=1).min() < 0.5:
            problems[pair] = "dark"
        elif len(rows) > 1 and np.isfinite(rows).all() and sfreq > 4 and len(rows[0]) > 5 * sfreq:
            poor = scalp_coupling(rows[0], rows[1], sfreq) < _LEAST_COUPLING
            problems[pair] = "coupling" if poor else ""
    return _findings(problems)


def check_timing(stamps: np.ndarray, nominal: float, what: str) -> list[Finding]:
    """Judge a few seconds of time stamps."""
    rate, lost = measure_rate(stamps, nominal)
    findings = []
    if lost:
        text = f"{what} samples are being lost. Check the amplifier's cable, battery or radio link."
        findings.append(Finding("lost samples", (what,), text))
    if abs(rate / nominal - 1) > _RATE_TOLERANCE and len(stamps) >= 5 * nominal:
        text = (
            f"{what} arrives at {rate:.4g} Hz but is declared as {nominal:g} Hz. "
            "Check the rate in the amplifier's software."
        )
        findings.append(Finding("rate", (what,), text))
    return findings
