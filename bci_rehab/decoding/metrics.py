"""How well held-out trials were classified."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import fisher_exact
from sklearn.metrics import roc_auc_score

# Cross-validated predictions share training data, which makes the test too lenient.
# At this level, fewer than 5 % of calibrations on shuffled labels pass.
_ALPHA = 0.025


@dataclass(frozen=True)
class Metrics:
    """``p`` is that of Fisher's one-sided exact test on the confusion matrix."""

    balanced_accuracy: float
    accuracy: float
    sensitivity: float
    specificity: float
    auc: float
    p: float
    beats_chance: bool


def measure(y: np.ndarray, margins: np.ndarray) -> Metrics:
    """Compare margins, positive for class 1, with the true classes."""
    y, said = y.astype(bool), margins > 0
    sensitivity, specificity = float(said[y].mean()), float(1 - said[~y].mean())
    table = [[(said & y).sum(), (~said & y).sum()], [(said & ~y).sum(), (~said & ~y).sum()]]
    p = float(fisher_exact(table, alternative="greater").pvalue)
    return Metrics(
        (sensitivity + specificity) / 2,
        float((said == y).mean()),
        sensitivity,
        specificity,
        float(roc_auc_score(y, margins)),
        p,
        p < _ALPHA,
    )
