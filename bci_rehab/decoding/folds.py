"""Splits that keep each trial's windows together, and scores by trial."""

from collections.abc import Iterator

import numpy as np


def by_trial(values: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """The mean of ``values`` over each trial's windows, in order of trial number."""
    index = np.unique(trial, return_inverse=True)[1]
    return np.bincount(index, values) / np.bincount(index)


def fold_numbers(y: np.ndarray, n_folds: int) -> np.ndarray:
    """The fold of each trial: stretches in time, with each class spread evenly."""
    folds = np.zeros(len(y), int)
    for label in np.unique(y):
        count = int((y == label).sum())
        folds[y == label] = np.arange(count) * n_folds // count
    return folds


def trial_folds(y: np.ndarray, trial: np.ndarray, n_folds: int) -> Iterator[np.ndarray]:
    """Yield masks of the held-out windows."""
    _, first, index = np.unique(trial, return_index=True, return_inverse=True)
    folds = fold_numbers(y[first], n_folds)[index]
    for fold in np.unique(folds):
        yield folds == fold
