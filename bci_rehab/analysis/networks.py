"""A recording's brain network, by any of the studies' methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bci_rehab.analysis import epochs as cutting
from bci_rehab.analysis import estimates, graphs
from bci_rehab.analysis.estimates import Estimate
from bci_rehab.analysis.preprocess import clean
from bci_rehab.analysis.settings import (
    SCHEMAS,
    AdtfSettings,
    DdtfSettings,
    NetworkSettings,
    TgmaSettings,
)
from bci_rehab.analysis.stretches import stretches
from bci_rehab.errors import RehabError
from bci_rehab.progress import Progress, silent
from bci_rehab.settings import validate
from bci_rehab.signals.channels import canonical
from bci_rehab.signals.recording import Recording, Signal
from bci_rehab.signals.trials import check_labels, find_trials

METHODS = ("ddtf", "adtf", "tgma", "plv", "pcc", "te")
DIRECTED = ("ddtf", "adtf", "te")
_FEWEST_CHANNELS = 3
_SHORTEST_EPOCH_S = 1.0


@dataclass(frozen=True)
class Network:
    """A weighted network and its graph.

    Attributes
    ----------
    matrix : ndarray, shape (n_channels, n_channels)
        The mean over trials and time, with a zero diagonal; ``[i, j]`` is from ``j`` to ``i``.
    others : dict of ndarray
        More matrices: ``rest``, tGMA's bands, or ADTF's stretches of time.
    efficiency : dict
        For ADTF, ``time_s`` and the ``global_efficiency`` at each.
    pool : list of ndarray
        The patient's other conditions, for the ``median_sd`` threshold.
    """

    method: str
    channels: list[str]
    matrix: np.ndarray
    others: dict[str, np.ndarray]
    efficiency: dict[str, list[float]]
    model: dict[str, Any]
    lesion_side: str | None
    settings: NetworkSettings
    notes: list[str]
    pool: Sequence[np.ndarray] = ()

    @property
    def directed(self) -> bool:
        """Whether ``matrix`` tells the two directions apart."""
        return self.method in DIRECTED

    def edges(self, matrix: np.ndarray | None = None, level: float | None = None) -> np.ndarray:
        """The edges of ``matrix``, or of another, that pass the threshold."""
        weights = self.matrix if matrix is None else matrix
        pool = [m for m in (self.matrix, *self.pool) if m is not weights] if self.pool else []
        rule, level = self.settings.threshold, level or self.settings.level
        return graphs.threshold(np.abs(weights), rule, level, self.directed, pool)

    def measures_of(
        self, matrix: np.ndarray | None = None, level: float | None = None
    ) -> dict[str, float]:
        """The whole-graph measures of ``matrix``, or of another."""
        weights = np.abs(self.matrix if matrix is None else matrix)
        edges = self.edges(matrix, level)
        return graphs.graph_measures(weights, edges, self.channels, self.directed, self.lesion_side)

    @cached_property
    def measures(self) -> dict[str, float]:
        """Density, strength, clustering, efficiencies, and edges by hemisphere."""
        return self.measures_of()

    @cached_property
    def nodes(self) -> dict[str, np.ndarray]:
        """The measures of each channel."""
        return graphs.node_measures(np.abs(self.matrix), self.edges(), self.directed)

    @cached_property
    def sweep(self) -> dict[float, dict[str, float]]:
        """The whole-graph measures at each level of the sweep."""
        levels = (
            self.settings.sweep if self.settings.threshold in ("absolute", "proportional") else ()
        )
        return {level: self.measures_of(level=level) for level in levels}


def network_settings(method: str, changes: dict[str, Any]) -> NetworkSettings:
    """A method's settings. A proportional threshold brings its own levels unless they are given."""
    if method not in METHODS:
        raise RehabError(f"There is no method '{method}'. Choose one of: {', '.join(METHODS)}.")
    if method == "ddtf" and changes.get("threshold") == "proportional":
        changes = NetworkSettings().model_dump(include={"level", "sweep"}) | changes
    settings = validate(SCHEMAS[method], changes, f"the settings of {method}")
    assert isinstance(settings, NetworkSettings)
    low, high = settings.band_hz
    if settings.preprocess and (
        high <= settings.highpass_hz or low >= (settings.lowpass_hz or np.inf)
    ):
        raise RehabError("The band lies outside the filter. Also set highpass_hz and lowpass_hz.")
    return settings


def network(
    recording: Recording,
    method: str,
    task: Sequence[str] = (),
    rest: Sequence[str] = (),
    lesion_side: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Network:
    """Preprocess a recording and estimate its network.

    Parameters
    ----------
    method : {"ddtf", "adtf", "tgma", "plv", "pcc", "te"}
    task, rest : sequence of str
        Event labels. Without ``task`` the whole recording is cut into windows. With ``rest``,
        those trials' network is in ``others["rest"]``.
    lesion_side : "left", "right" or None
        Names the hemispheres ipsilesional and contralesional.
    **settings
        Changes to the study's settings, such as ``band_hz=(13, 30)``; see docs/analyses.md.
    """
    chosen = network_settings(method, settings)
    check_labels([recording], dict.fromkeys((*task, *rest), "task"))
    cleaned = clean(recording, chosen, lesion_side)
    eeg, notes = _pick(cleaned.eeg, chosen, "channels" in settings)
    notes = [*recording.notes, *cleaned.notes, *notes]
    if chosen.band_hz[1] >= eeg.sfreq / 2:
        raise RehabError(
            f"EEG at {eeg.sfreq:g} Hz holds nothing above {eeg.sfreq / 2:g} Hz. Lower the band."
        )

    def estimate(labels: Sequence[str], title: str) -> Estimate:
        epochs = _epochs(recording, eeg, labels, (*task, *rest), chosen)
        kept, note = cutting.reject(epochs, chosen.reject_uv if chosen.preprocess else 0)
        found = _estimate(method, kept, eeg.sfreq, chosen, progress)
        notes.extend(title + text for text in (note, *found.notes))
        return found

    found, apart = estimate(task, ""), ~np.eye(len(eeg.names), dtype=bool)
    others = found.others | ({"rest": estimate(rest, "Rest: ").matrix} if rest else {})
    others = {name: matrix * apart for name, matrix in others.items()}
    pool = [others["rest"]] if rest else []
    result = Network(
        method,
        eeg.names,
        found.matrix * apart,
        others,
        {},
        found.model,
        cleaned.lesion_side,
        chosen,
        notes,
        pool,
    )
    if found.series is not None and found.times is not None:
        course = [graphs.global_efficiency(result.edges(matrix)) for matrix in found.series]
        result.efficiency.update(time_s=found.times.round(6).tolist(), global_efficiency=course)
    if {0.0, 1.0} & {m["density"] for m in (result.measures, *result.sweep.values())}:
        advice = ' Try threshold="proportional".' if chosen.threshold == "absolute" else ""
        notes.append(
            f"A threshold leaves the graph empty or full, so its measures say little.{advice}"
        )
    return result


def _pick(eeg: Signal, settings: NetworkSettings, chosen_by_user: bool) -> tuple[Signal, list[str]]:
    """The study's channels that are present; without preprocessing, all unless some were named."""
    wanted = [canonical(name) for name in settings.channels]
    if not wanted or not (settings.preprocess or chosen_by_user):
        return eeg, []
    present = [name for name in wanted if name in eeg.names]
    missing = ", ".join(name for name in wanted if name not in present)
    if len(present) < min(_FEWEST_CHANNELS, max(2, len(wanted))):
        raise RehabError(
            f"Only {len(present)} of the channels that this analysis needs are usable; missing: "
            f"{missing}. To use all that the recording has, add --set channels=[]."
        )
    picked = replace(eeg, names=present, data=eeg.data[[eeg.names.index(name) for name in present]])
    return picked, [f"Channels of the study that are missing: {missing}."] * bool(missing)


def _epochs(
    recording: Recording,
    eeg: Signal,
    labels: Sequence[str],
    every: Sequence[str],
    settings: NetworkSettings,
) -> list[np.ndarray]:
    start, end = settings.epoch_s
    if not labels:
        length = settings.window_s if isinstance(settings, DdtfSettings) else end - start
        step = settings.step_s if isinstance(settings, DdtfSettings) else length
        length = min(length, max(run.stop - run.start for run in stretches(eeg)) / eeg.sfreq)
        return cutting.windows(eeg, length, step)
    if isinstance(settings, DdtfSettings) and "epoch_s" not in settings.model_fields_set:
        start, end = 0.0, np.inf  # each trial, however long, in windows
    longest = min(end, float(eeg.times[-1]) + 1 / eeg.sfreq)
    spans = find_trials(
        recording, dict.fromkeys(every, "task"), longest, shortest_s=_SHORTEST_EPOCH_S
    )
    epochs, runs = [], stretches(eeg)
    for span in (span for span in spans if span.label in labels):
        if isinstance(settings, AdtfSettings):  # on a common time axis, so only whole epochs serve
            (epoch,) = cutting.padded(eeg, [span.onset], (start, end), runs)
            epochs += [epoch] * bool(np.isfinite(epoch[0]).all())
        elif span.end - span.onset - start >= _SHORTEST_EPOCH_S:
            epoch = cutting.leading(
                cutting.padded(eeg, [span.onset], (start, span.end - span.onset), runs)[0]
            )
            epochs += _usable_pieces(epoch, eeg.sfreq, settings)
    if not epochs:
        raise RehabError(
            f"No trial labelled {', '.join(labels)} has enough unbroken, unstimulated EEG for this "
            "analysis. Use a recording with no stimulation, or shorten epoch_s."
        )
    return epochs


def _usable_pieces(epoch: np.ndarray, sfreq: float, settings: NetworkSettings) -> list[np.ndarray]:
    shortest_s = settings.shortest_s if isinstance(settings, TgmaSettings) else _SHORTEST_EPOCH_S
    if isinstance(settings, DdtfSettings) and epoch.shape[1] > (
        size := round(settings.window_s * sfreq)
    ):
        starts = range(0, epoch.shape[1] - size + 1, max(1, round(settings.step_s * sfreq)))
        return [epoch[:, at : at + size] for at in starts]
    return [epoch] * (epoch.shape[1] >= round(shortest_s * sfreq))


def _estimate(
    method: str,
    epochs: list[np.ndarray],
    sfreq: float,
    settings: NetworkSettings,
    progress: Progress,
) -> Estimate:
    if isinstance(settings, DdtfSettings):
        return estimates.ddtf_estimate(epochs, sfreq, settings, progress)
    if isinstance(settings, AdtfSettings):
        return estimates.adtf_estimate(epochs, sfreq, settings, progress)
    if isinstance(settings, TgmaSettings):
        return estimates.tgma_estimate(epochs, sfreq, settings, progress)
    return estimates.pairwise_estimate(method, epochs, sfreq, settings, progress)
