"""Learning from other sessions and other people, and following drift.

Heads and caps differ mostly by a linear mixing of the channels. Recentring each
recording on its own mean covariance takes that out (Zanini et al. 2018).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from bci_rehab.decoding.blocks import Part, parts_of
from bci_rehab.decoding.folds import by_trial
from bci_rehab.decoding.measures import Frontend, Measures
from bci_rehab.decoding.recipe import Recipe
from bci_rehab.decoding.spatial import log_mean, spd_power
from bci_rehab.errors import RehabError

_PRIOR_C = 0.003
_PRIOR_SHARE = 0.5
_DRIFT_STEP = 0.5


def fit_prior(recipe: Recipe, sources: Iterable[tuple[Measures, np.ndarray]]) -> np.ndarray:
    """Fit a linear model to recentred tangent vectors; each source is (measures, labels)."""
    parts = [part for part in parts_of(recipe, False) if part.family == "tangent"]
    if not parts:
        raise RehabError(
            f"The recipe '{recipe.name}' has no tangent block, so it cannot learn from other "
            "recordings. Use the recipe 'default'."
        )
    xs, ys = [], []
    for measures, y in sources:
        xs.append(
            np.hstack([p.features(measures, p.fit_filters(recipe, measures, y)) for p in parts])
        )
        ys.append(y)
    model = LogisticRegression(
        C=_PRIOR_C, class_weight="balanced", fit_intercept=False, max_iter=1000
    )
    return model.fit(np.vstack(xs), np.concatenate(ys)).coef_[0]


def prior_margin(
    prior: np.ndarray, parts: Sequence[Part], features: Sequence[np.ndarray]
) -> np.ndarray:
    """What the other recordings' model says of today's recentred windows."""
    tangent = [x for part, x in zip(parts, features, strict=True) if part.family == "tangent"]
    return np.hstack(tangent) @ prior


def prior_share(margins: np.ndarray, y: np.ndarray, trial: np.ndarray) -> float:
    """The prior's part in the decision; none if today's trials contradict it."""
    auc = roc_auc_score(by_trial(y, trial).round(), by_trial(margins, trial))
    return _PRIOR_SHARE * float(np.clip((auc - 0.35) / 0.15, 0, 1))


def mean_covariances(measures: Measures) -> dict[str, np.ndarray]:
    """The mean covariance of each band."""
    return {name: log_mean(covs) for name, covs in measures.items() if name.startswith("cov")}


def realign(frontend: Frontend, reference: dict[str, np.ndarray], rest: Measures) -> Frontend:
    """Move half-way from the resting covariances just measured to those of calibration."""
    alignment = {}
    for name, today in mean_covariances(rest).items():
        # Each channel's gain comes first: recentring alone would leave the channels rotated.
        gains = np.sqrt(np.diag(reference[name]) / np.diag(today))
        whitener = spd_power(reference[name], -0.5)
        step = spd_power(whitener @ (today * np.outer(gains, gains)) @ whitener, -_DRIFT_STEP / 2)
        step = spd_power(reference[name], 0.5) @ step @ whitener * gains**_DRIFT_STEP
        alignment[name] = step @ frontend.alignment.get(name, np.eye(len(step)))
    return replace(frontend, alignment=alignment)
