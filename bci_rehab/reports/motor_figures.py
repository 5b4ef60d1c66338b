"""Figures of a session's course, and of the responses to a movement."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from bci_rehab.analysis.motor import HaemodynamicResponse, MotorResponse
from bci_rehab.reports import style
from bci_rehab.reports.network_figures import mark_lesion
from bci_rehab.signals.recording import SETTLE_S, Recording
from bci_rehab.signals.trials import OWN_LABELS, find_trials

_ROW_S, _MOST_ROWS = 240.0, 10


def timeline_figure(
    recording: Recording, scores: dict[str, np.ndarray], threshold: float | None
) -> Figure:
    """The decoder's score, with the cues above it and the stimulation below."""
    total_s = max(event.onset for event in recording.events)
    rows = int(np.clip(np.ceil(total_s / _ROW_S), 1, _MOST_ROWS))
    figure, axes = style.new_figure(rows, 1, (11, 1.3 * rows + 1.1))
    spans = find_trials(recording, OWN_LABELS, total_s)
    bars: dict[str, Any] = {
        "Task cue": ([s for s in spans if s.condition != "rest"], {"facecolor": style.SKY}),
        "Rest cue": (
            [s for s in spans if s.condition == "rest"],
            {"facecolor": "white", "edgecolor": style.GREY, "hatch": "////", "linewidth": 0.4},
        ),
    }
    bursts = [(on, min(off - SETTLE_S, total_s) - on) for on, off in recording.excluded()]
    faults = [event.onset for event in recording.events if event.label.startswith("fault/")]
    for row, ax in enumerate(axes):
        start, end = row * total_s / rows, (row + 1) * total_s / rows
        inside = (scores["time"] >= start) & (scores["time"] <= end)
        ax.plot(
            scores["time"][inside],
            scores["score"][inside],
            color="black",
            linewidth=0.6,
            label="Score",
        )
        for own, look in bars.values():
            ax.broken_barh(
                [(s.onset, s.end - s.onset) for s in own if s.end > start and s.onset < end],
                (1.03, 0.14),
                **look,
            )
        ax.broken_barh(bursts, (-0.17, 0.14), facecolor=style.RED)
        if threshold:
            ax.axhline(threshold, color=style.GREY, linestyle=":", label="Threshold")
        if faults:
            ax.plot(faults, [0.5] * len(faults), "X", color=style.RED, markersize=9, label="Fault")
        ax.set(xlim=(start, end), ylim=(-0.2, 1.2), yticks=[0, 0.5, 1], ylabel="Score")
    axes[-1].set_xlabel("Time (s)")
    keys = [Patch(label=name, **look) for name, (_, look) in bars.items()]
    keys += [
        Patch(facecolor=style.RED, label="Stimulation (below)"),
        *axes[0].get_legend_handles_labels()[0],
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=6, frameon=False)
    return figure


def ersp_figure(response: MotorResponse) -> Figure:
    """ERSP over the motor cortex, and the ERD index over the scalp."""
    shown = [
        n for n in dict.fromkeys(("C3", "Cz", "C4", response.channel)) if n in response.channels
    ]
    shown = shown or response.channels[:3]
    figure, (*maps, head) = style.new_figure(1, len(shown) + 1, (3.1 * len(shown) + 3.8, 3.4))
    rows, settings = [response.channels.index(name) for name in shown], response.settings
    limit = max(1.0, float(np.nanpercentile(np.abs(response.ersp_db[rows]), 99)))
    for ax, name, db in zip(maps, shown, response.ersp_db[rows], strict=True):
        image = ax.pcolormesh(
            response.times, response.freqs, db, cmap=style.DIVERGING, vmin=-limit, vmax=limit
        )
        ax.axvline(0, color="black", linewidth=0.8)
        corner = (settings.erd_s[0], settings.erd_hz[0])
        ax.add_patch(
            Rectangle(
                corner, np.ptp(settings.erd_s), np.ptp(settings.erd_hz), fill=False, linestyle="--"
            )
        )
        ax.set(
            title=name, xlabel="Time from the cue (s)", ylabel="Frequency (Hz)", facecolor="#cccccc"
        )
    figure.colorbar(image, ax=maps, label="Power against baseline (dB)")
    if np.isfinite(response.erd).any():
        figure.colorbar(
            style.scalp_map(head, response.channels, response.erd),
            ax=head,
            label="ERD index (dB)",
            shrink=0.8,
        )
        mark_lesion(head, None if head.axison else response.lesion_side)
    return figure


def haemoglobin_figure(response: HaemodynamicResponse) -> Figure:
    """The mean responses, each with its standard error."""
    figure, (ax,) = style.new_figure(size=(7, 3.2))
    looks = {
        "hbo": ("HbO", style.RED, "-"),
        "hbr": ("HbR", style.BLUE, "--"),
        "hbt": ("HbT", style.GREY, ":"),
    }
    for name, (label, colour, dash) in looks.items():
        mean, error = 1e6 * response.mean[name], 1e6 * response.error[name]
        ax.plot(response.times, mean, dash, color=colour, label=label)
        ax.fill_between(
            response.times, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Time from the cue (s)", ylabel="Change (µmol/L)")
    ax.legend(frameon=False)
    return figure
