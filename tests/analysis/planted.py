"""Simulated stores with a known answer, and the ways in which real clocks and logs spoil them."""

import numpy as np

from nhpp_dask.simulate import Chain

CELLS = 288


def planted(k, n, events, noise, seed):
    """Event times and kinds. Each kind is three random peaks, and the largest is up to seven times the smallest."""
    rng, t = np.random.default_rng([seed, k, n]), (np.arange(CELLS) + 0.5) * 24 / CELLS
    centres, widths = rng.uniform(6, 22, (k, 3, 1)), rng.uniform(1, 2.5, (k, 3, 1))
    peaks = np.exp(-0.5 * (((t - centres + 12) % 24 - 12) / widths) ** 2) / widths
    shapes = (rng.dirichlet([3] * 3, k)[..., None] * peaks).sum(axis=1) + 0.006
    shapes /= shapes.sum(axis=1, keepdims=True)
    sizes, angles = np.exp(rng.uniform(0, 2, k)), 2 * np.pi * t / 24 * np.arange(1, 5)[:, None]
    kind = rng.choice(k, n, p=sizes / sizes.sum())
    own = np.exp(rng.normal(0, noise / 2, (n, 8)) @ np.r_[np.sin(angles), np.cos(angles)])
    rates = (0.7 * shapes + 0.3 * shapes.mean(axis=0))[kind] * own
    counts = rng.poisson(rates * events * rng.lognormal(0, 0.8, (n, 1)))
    return [(np.repeat(np.arange(CELLS), row) + rng.random(row.sum())) * 24 / CELLS for row in counts], kind


def unequal(k, n, events, noise, overlap, seed):
    """The same from the chain's kinds, of which there are eight."""
    chain, rng = Chain(3 * n, events, k, noise, overlap, seed=seed), np.random.default_rng(seed)
    kept = np.flatnonzero(rng.random(3 * n) < rng.permutation(np.geomspace(0.13, 1, k))[chain.kind])[:n]
    X = chain.arrays()
    return [X[row] for row in kept], chain.kind[kept]


def heaped(X, step=1.0, rounding=np.round, seed=0):
    """Each observation rounds a share of its own, from none of its times to all."""
    rng = np.random.default_rng(seed)
    return [np.where(rng.random(len(x)) < rng.random(), rounding(x / step) * step % 24, x) for x in X]


def bursty(X, size=3, hours=0.0, seed=0):
    """Each event becomes a burst of about that many, which lasts about so long."""
    rng = np.random.default_rng(seed)
    repeated = (np.repeat(x, rng.geometric(1 / size, len(x))) for x in X)
    return [(x + rng.exponential(hours, len(x))) % 24 for x in repeated]


def with_tiny(X, seed=0):
    """Five times as many more, each with one to five events from one of these."""
    rng, some = np.random.default_rng(seed), [x for x in X if len(x)]
    return [*X, *(rng.choice(some[rng.integers(len(some))], rng.integers(1, 6)) for _ in range(5 * len(X)))]


def continuum(n=200, events=1500):
    """Each has its own blend of a morning and an evening peak."""
    rng = np.random.default_rng(0)
    return [rng.normal(np.where(rng.random(events) < blend, 9, 17), 1.5) % 24 for blend in rng.beta(3, 3, n)]
