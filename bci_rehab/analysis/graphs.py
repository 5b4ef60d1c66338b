"""Thresholds and graph measures. ``m[i, j]`` is the flow from ``j`` to ``i``."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bci_rehab.errors import RehabError
from bci_rehab.signals.channels import hemisphere


def _pairs(n: int, directed: bool) -> np.ndarray:
    return ~(np.eye(n, dtype=bool) if directed else np.tri(n, dtype=bool))


def threshold(
    matrix: np.ndarray,
    rule: str,
    level: float = 0.05,
    directed: bool = True,
    pool: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """The edges that a rule keeps, as a boolean matrix with no loops.

    Parameters
    ----------
    rule : str
        ``absolute`` keeps weights above ``level``; ``proportional`` the strongest share
        ``level``; ``eco`` the share 3 / (n - 1); ``median_sd`` those one standard deviation
        above the median of this matrix and those in ``pool``, the patient's other conditions.
    """
    n = len(matrix)
    pairs = _pairs(n, directed)
    weights = matrix[pairs]
    if rule == "median_sd":
        every = np.concatenate([weights, *(other[_pairs(len(other), directed)] for other in pool)])
        kept = weights > np.median(every) + every.std()
    elif rule == "absolute":
        kept = weights > level
    elif rule == "eco" or (rule == "proportional" and 0 < level <= 1):
        count = int((min(1.0, 3 / (n - 1)) if rule == "eco" else level) * len(weights) + 0.5)
        kept = np.isin(np.arange(len(weights)), np.argsort(-weights, kind="stable")[:count])
    else:
        raise RehabError(
            "Choose absolute, eco, median_sd, or proportional with a level of at most 1."
        )
    edges = np.zeros((n, n), bool)
    edges[pairs] = kept
    return edges if directed else edges | edges.T


def _closeness(edges: np.ndarray) -> np.ndarray:
    """The inverse length of each shortest path; 0 where there is none."""
    lengths = shortest_path(np.ascontiguousarray(edges, float), unweighted=True)
    return 1 / np.where(lengths > 0, lengths, np.inf)


def global_efficiency(edges: np.ndarray) -> float:
    """The mean inverse path length between all pairs of nodes."""
    return float(_closeness(edges).sum() / (len(edges) * (len(edges) - 1)))


def node_measures(matrix: np.ndarray, edges: np.ndarray, directed: bool) -> dict[str, np.ndarray]:
    """Strength on the kept weights; clustering and efficiencies on the binary graph.

    Clustering and local efficiency are Fagiolo's and Rubinov and Sporns's directed forms,
    which equal the undirected ones on a symmetric graph.
    """
    n, kept = len(edges), matrix * edges
    both = edges.astype(float) + edges.T
    possible = both.sum(axis=1) ** 2 - (both**2).sum(axis=1)
    possible[possible == 0] = np.inf
    reach = np.zeros(n)
    for node in np.flatnonzero(np.isfinite(possible)):
        near = np.flatnonzero(both[node])
        reach[node] = both[node, near] @ _closeness(edges[np.ix_(near, near)]) @ both[node, near]
    closeness = _closeness(edges)
    flows = {"inflow": kept.sum(axis=1), "outflow": kept.sum(axis=0)} if directed else {}
    return {
        "strength": kept.sum(axis=1) + directed * kept.sum(axis=0),
        **flows,
        "clustering": np.diag(both @ both @ both) / 2 / possible,
        "local_efficiency": reach / possible,
        "nodal_efficiency": (closeness + closeness.T).sum(axis=1) / (2 * (n - 1)),
    }


def hemisphere_masks(names: Sequence[str], lesion_side: str | None) -> dict[str, np.ndarray]:
    """The pairs within each hemisphere and between the two; the midline is in neither.

    With a lesion's side, the hemispheres are ``ipsilesional`` and ``contralesional``.
    """
    sides = np.array([hemisphere(name) for name in names])
    first, second = (
        sides == (lesion_side or "left"),
        sides == ("left" if lesion_side == "right" else "right"),
    )
    titles = ("ipsilesional", "contralesional") if lesion_side else ("left", "right")
    apart = ~np.eye(len(names), dtype=bool)
    return {
        titles[0]: np.outer(first, first) & apart,
        titles[1]: np.outer(second, second) & apart,
        "between": np.outer(first, second) | np.outer(second, first),
    }


def graph_measures(
    matrix: np.ndarray,
    edges: np.ndarray,
    names: Sequence[str],
    directed: bool,
    lesion_side: str | None = None,
) -> dict[str, float]:
    """Whole-graph measures. Density is edges over n (n - 1) ordered pairs, directed or not."""
    nodes, each = node_measures(matrix, edges, directed), 1 if directed else 2
    measures = {
        "density": float(edges.sum() / (len(edges) * (len(edges) - 1))),
        "mean_weight": float(matrix[~np.eye(len(matrix), dtype=bool)].mean()),
        "global_efficiency": global_efficiency(edges),
        **{
            name: float(nodes[name].mean())
            for name in ("strength", "clustering", "local_efficiency")
        },
        "edges": int(edges.sum()) // each,
    }
    if directed:
        measures["two_way_edges"] = int((edges & edges.T).sum()) // 2
    other = edges.copy()
    for region, mask in hemisphere_masks(names, lesion_side).items():
        name = "interdensity" if region == "between" else f"intradensity_{region}"
        measures[name] = float(edges[mask].mean()) if mask.any() else float("nan")
        measures[f"edges_{region}"] = int(edges[mask].sum()) // each
        other &= ~mask
    return measures | {"edges_midline": int(other.sum()) // each}
