"""`match_graphs`, perhaps with a hint from the graphs' structure."""

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

import jaxcouple as jc
from jaxcouple.networks._problem import Found, Match, Problem

# Graphs of up to this many nodes are padded to it, so that they all share one compilation.
TINY = 64
# The nodes that `repair` solves at a time: a whole mistaken region, in under a tenth of a second.
# Up to this size, dense products are as fast as any.
BLOCK = 256
# Up to this size, zeros for a similarity cost less time than a second compilation for a hint.
_SHARED = 2000
# Above this share of the pairs, a dense product is faster than a list of edges.
_CROWDED = 0.08
# A hint's unit of log-odds is worth this many edges.
_HINT = 0.2


def new_key(rng: np.random.Generator) -> Array:
    return jax.random.key(rng.integers(2**31, dtype=np.int32))


def match_tables(
    a: np.ndarray, b: np.ndarray, similarity: np.ndarray, seeds: Match, width: int, key: Array
) -> jc.Matching:
    """`match_graphs` on square arrays of one size, padded to `width`."""
    real, margin = np.arange(width) < len(a), (0, width - len(a))
    a, b, similarity = (np.pad(x.astype(np.float32), margin) for x in (a, b, similarity))
    seeds = np.pad(seeds, margin, constant_values=-1)
    return jc.match_graphs(
        a, b, similarity=similarity, seeds=seeds, row_mask=real, col_mask=real, key=key
    )


def _operand(graph: sparse.csr_array) -> np.ndarray | sparse.csr_array:
    graph = graph.astype(np.float32)
    return graph.toarray() if graph.nnz > _CROWDED * graph.shape[0] ** 2 else graph


def anneal(
    problem: Problem, key: Array | None, hint: Float[np.ndarray, "size size"] | None = None
) -> Found | None:
    """None means that every match has a forbidden pair."""
    size, nodes, similarity = problem.size, np.arange(problem.size), None
    if size <= _SHARED or hint is not None or problem.similarity is not None:
        similarity = problem.table(nodes, nodes).astype(np.float32)
        similarity += 0 if hint is None else _HINT * problem.edge_worth * hint
    if similarity is not None and size <= BLOCK:
        tables = problem.a.toarray(), problem.b.toarray(), similarity
        result = match_tables(
            *tables, problem.seeds, max(size, TINY), jax.random.key(0) if key is None else key
        )
    else:
        seeds = problem.seeds if problem.seeds.max() >= 0 else None
        a, b = _operand(problem.a), _operand(problem.b)
        result = jc.match_graphs(a, b, similarity=similarity, seeds=seeds, key=key)
    match = np.asarray(result.match, int)[:size]
    return Found(match, np.asarray(result.plan)[:size, :size]) if match.min() >= 0 else None
