"""Figures of networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Wedge

from bci_rehab.analysis.graphs import hemisphere_masks
from bci_rehab.analysis.networks import Network
from bci_rehab.reports import style
from bci_rehab.reports.names import words
from bci_rehab.signals.channels import flat_positions

TITLES = {
    "ddtf": "dDTF",
    "adtf": "ADTF",
    "tgma": "tGMA",
    "plv": "PLV",
    "pcc": "PCC",
    "te": "TE (bits)",
}
_LOOKS: Any = ((style.RED, "-"), (style.BLUE, "-"), (style.GREY, "--"))
_MOST_EDGES = 120
_SWEPT = ("density", "clustering", "global_efficiency", "local_efficiency")


def mark_lesion(ax: Any, side: str | None) -> None:
    """Shade and name the lesioned hemisphere."""
    if side:
        sign = -1 if side == "left" else 1
        ax.add_patch(
            Wedge((0, 0), 1.06, -90 * sign, 90 * sign, width=0.06, color=style.RED, alpha=0.5)
        )
        ax.text(0.85 * sign, -1.08, "lesion", ha="center", color=style.RED)


def scalp_network(
    ax: Any,
    names: Sequence[str],
    weights: np.ndarray,
    edges: np.ndarray,
    directed: bool,
    lesion_side: str | None,
) -> list[Line2D]:
    """Draw edges on a head, or on a ring where places are unknown. Returns the legend's lines."""
    places = flat_positions(names)
    if len(places) == len(names):
        style.draw_head(ax)
        mark_lesion(ax, lesion_side)
    else:
        turns = np.linspace(0, 2 * np.pi, len(names), endpoint=False)
        places = dict(zip(names, np.column_stack([np.sin(turns), np.cos(turns)]), strict=True))
        ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
        ax.axis("off")
    points, weights = np.array([places[name] for name in names]), np.abs(weights)
    points /= max(1.0, np.linalg.norm(points, axis=1).max() / 1.05)
    (first, inside), (second, other), _ = hemisphere_masks(names, lesion_side).items()
    drawn = [(i, j) for i, j in np.argwhere(edges) if i < j or not edges[j, i]]
    drawn.sort(key=lambda pair: -weights[pair])
    if len(drawn) > _MOST_EDGES:
        ax.text(
            0, -1.18, f"the strongest {_MOST_EDGES} of {len(drawn)} links", ha="center", fontsize=7
        )
    for i, j in drawn[:_MOST_EDGES]:
        colour, dash = _LOOKS[0 if inside[i, j] else 1 if other[i, j] else 2]
        heads = "-" if not directed else "<|-|>" if edges[j, i] else "-|>"
        width = 0.4 + 1.6 * weights[i, j] / weights[edges].max()
        look = {"color": colour, "linestyle": dash, "linewidth": width, "shrinkA": 6, "shrinkB": 6}
        bend = "arc3,rad=0.12"
        ax.add_patch(
            FancyArrowPatch(
                points[j],
                points[i],
                arrowstyle=heads,
                mutation_scale=9,
                connectionstyle=bend,
                **look,
            )
        )
    size = 7 if len(names) <= 32 else 4.5
    for name, (x, y) in zip(names, points, strict=True):
        box = {
            "boxstyle": "round,pad=0.15",
            "facecolor": "white",
            "edgecolor": "#bbbbbb",
            "linewidth": 0.5,
        }
        ax.text(x, y, name, ha="center", va="center", fontsize=size, bbox=box, zorder=5)
    labels = (f"within {first}", f"within {second}", "across, or midline")
    return [
        Line2D([], [], color=c, linestyle=d, label=text)
        for (c, d), text in zip(_LOOKS, labels, strict=True)
    ]


def heads_figure(result: Network, matrices: Mapping[str, np.ndarray]) -> Figure:
    """One scalp network for each matrix, all by the same threshold."""
    columns = min(len(matrices), 3 if len(matrices) != 4 else 2)
    rows = -(-len(matrices) // columns)
    figure, axes = style.new_figure(rows, columns, (max(6, 4 * columns), 4.2 * rows + 0.4))
    for ax in axes:
        ax.axis("off")
    for ax, (title, matrix) in zip(axes, matrices.items(), strict=False):
        lines = scalp_network(
            ax, result.channels, matrix, result.edges(matrix), result.directed, result.lesion_side
        )
        ax.set_title(title)
    figure.legend(handles=lines, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def overview_figure(result: Network) -> Figure:
    """The scalp network beside its matrix."""
    figure, (head, grid) = style.new_figure(1, 2, (10.5, 5))
    lines = scalp_network(
        head, result.channels, result.matrix, result.edges(), result.directed, result.lesion_side
    )
    head.legend(
        handles=lines,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    image = style.draw_matrix(grid, result.channels, result.matrix, cmap=style.SEQUENTIAL)
    figure.colorbar(image, ax=grid, label=TITLES[result.method], shrink=0.8)
    if result.directed:
        grid.set(xlabel="From", ylabel="To")
    low, high = result.settings.band_hz
    figure.suptitle(f"{TITLES[result.method].split()[0]}, {low:g} to {high:g} Hz")
    return figure


def contrast_figure(result: Network) -> Figure:
    """Task and rest on the scalp, and their difference."""
    figure, (*heads, grid) = style.new_figure(1, 3, (13, 4.6))
    for ax, (title, matrix) in zip(
        heads, {"Task": result.matrix, "Rest": result.others["rest"]}.items(), strict=True
    ):
        scalp_network(
            ax, result.channels, matrix, result.edges(matrix), result.directed, result.lesion_side
        )
        ax.set_title(title)
    change = result.matrix - result.others["rest"]
    limit = np.abs(change).max()
    image = style.draw_matrix(
        grid, result.channels, change, cmap=style.DIVERGING, vmin=-limit, vmax=limit
    )
    figure.colorbar(image, ax=grid, label=f"{TITLES[result.method]}, task minus rest", shrink=0.8)
    return figure


def sweep_figure(result: Network) -> Figure:
    """The measures against the threshold."""
    figure, axes = style.new_figure(1, len(_SWEPT), (11, 2.6))
    for ax, name in zip(axes, _SWEPT, strict=True):
        ax.plot(
            list(result.sweep), [m[name] for m in result.sweep.values()], "o-", color=style.BLUE
        )
        absolute = result.settings.threshold == "absolute"
        ax.set(xlabel="Threshold" if absolute else "Share of links kept", ylabel=words(name))
        ax.locator_params(axis="x", nbins=3)
    return figure


def efficiency_figure(result: Network) -> Figure:
    """Global efficiency through the trial."""
    figure, (ax,) = style.new_figure(size=(8, 2.8))
    ax.plot(result.efficiency["time_s"], result.efficiency["global_efficiency"], color=style.BLUE)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set(xlabel="Time from the cue (s)", ylabel="Global efficiency")
    return figure
