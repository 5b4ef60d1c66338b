"""Slow, plain transcriptions of the definitions, and simulated networks."""

import numpy as np


def var_process(coefs, n_samples, seed=0):
    """``coefs(t)`` gives (order, n, n)."""
    order, n, _ = coefs(0).shape
    x = np.random.default_rng(seed).standard_normal((n, n_samples))
    for t in range(order, n_samples):
        x[:, t] += np.einsum("kij,jk->i", coefs(t), x[:, t - order : t][:, ::-1])
    return x


def chain(first=0.6, second=0.6):
    """A rings at a tenth of the sampling rate and drives B, which drives C."""
    coefs = np.zeros((2, 3, 3))
    coefs[:, 0, 0] = 1.6 * np.cos(0.2 * np.pi), -0.64
    coefs[0, 1, 0], coefs[0, 2, 1] = first, second
    return coefs


def gma_by_definition(x, y, embedding=4):
    a, b = (np.lib.stride_tricks.sliding_window_view(v, embedding) for v in (x, y))
    n, probability = len(a), np.zeros(len(a))
    for i in range(n):
        others = [j for j in range(n) if j != i]
        da, db = ({j: ((v[j] - v[i]) ** 2).sum() for j in others} for v in (a, b))
        nearest = [j for j in others if da[j] == min(da.values())]
        for j in nearest:
            below, up_to = (
                sum(d < db[j] for d in db.values()),
                sum(d <= db[j] for d in db.values()),
            )
            probability[below + 1 : up_to + 1] += 1 / (n * len(nearest) * (up_to - below))
    return sum((n - r) * probability[r] for r in range(1, n)) / (n - 1)


def adtf_by_definition(x, order, freqs, sfreq, drift=1e-4, memory=0.02):
    x = x - x.mean(axis=1, keepdims=True)
    x, n = x / x.std(), len(x)
    state, cov, noise = np.zeros((n, n * order)), np.eye(n * order), 1.0
    turns, out = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, order + 1)) / sfreq), []
    for t in range(x.shape[1]):
        if t >= order:
            past = x[:, t - order : t][:, ::-1].T.ravel()
            error, spread = x[:, t] - state @ past, cov @ past
            gain = spread / (past @ spread + noise)
            state = state + np.outer(error, gain)
            cov = cov - np.outer(gain, spread) + drift * np.eye(n * order)
            noise += memory * (np.mean(error**2) - noise)
        lags = state.reshape(n, order, n).swapaxes(0, 1).reshape(order, -1)
        power = np.array(
            [np.abs(np.linalg.inv(np.eye(n) - a.reshape(n, n))) ** 2 for a in turns @ lags]
        )
        out.append((power / power.sum(axis=2, keepdims=True)).mean(axis=0))
    return np.array(out)
