"""Small graphs, and the matching objective written out in NumPy."""

import itertools

import numpy as np


def undirected(size, edges):
    matrix = np.zeros((size, size))
    matrix[tuple(np.transpose(edges))] = 1
    return np.maximum(matrix, matrix.T)


def shuffled(graph, seed):
    """The graph with its nodes in random order, and where each node went."""
    order = np.random.default_rng(seed).permutation(len(graph))
    return graph[np.ix_(order, order)], np.argsort(order)


def padded(array, size, fill=np.nan):
    return np.pad(array, [(0, size - length) for length in np.shape(array)], constant_values=fill)


def value(a, b, match, similarity=None):
    """Φ of a match, after checking that it is one to one and covers the smaller graph."""
    match = np.asarray(match)
    rows, cols = np.flatnonzero(match >= 0), match[match >= 0]
    assert len(set(cols.tolist())) == len(cols) == min(len(a), len(b))
    edges = (a[np.ix_(rows, rows)] * b[np.ix_(cols, cols)]).sum() / 2
    return edges + (0 if similarity is None else similarity[rows, cols].sum())


def brute_force(a, b, similarity=None, seeds=()):
    """The largest Φ, for `a` no larger than `b`."""
    matches = itertools.permutations(range(len(b)), len(a))
    kept = (m for m in matches if all(seed in (-1, j) for seed, j in zip(seeds, m, strict=False)))
    return max(value(a, b, match, similarity) for match in kept)
