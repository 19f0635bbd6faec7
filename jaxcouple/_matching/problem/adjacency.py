"""Adjacency matrices, dense or as a list of edges. Only this file reads the sparse formats."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import Tracer
from jax.experimental import sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._common.inputs import Values, as_array, as_matrix
from jaxcouple._common.loops import by_platform, scan
from jaxcouple._common.numerics import matmul
from jaxcouple._matching.problem.memory import check_memory

Graph: TypeAlias = Values | sparse.JAXSparse | scipy.sparse.sparray | scipy.sparse.spmatrix

# A CPU multiplies this many edges at a time, so that their rows stay in the cache. That is as fast
# as JAX's CSR kernel, which under `vmap` would store a row for every edge.
_CPU_CHUNK = 64
# The number of dense n×n matrices that Gromov-Wasserstein holds at once, even against a tiny second
# space.
_LEAST_MATRICES = 4


def widened(dtype: DTypeLike) -> np.dtype:
    """At least float32. `promote_types` would raise under strict promotion."""
    return max(np.dtype(np.float32), np.dtype(dtype), key=lambda choice: choice.itemsize)


class Table(NamedTuple):
    """A dense adjacency matrix A."""

    weights: Float[Array, "n n"]

    @property
    def size(self) -> int:
        return len(self.weights)

    def dense(self) -> Float[Array, "n n"]:
        return self.weights

    def transposed(self) -> "Table":
        return Table(self.weights.T)

    def among(self, nodes: Bool[Array, " size"]) -> "Table":
        """The edges among `nodes`. A mask longer than the graph adds nodes without edges."""
        padded = jnp.pad(self.weights, (0, len(nodes) - self.size))
        return Table(jnp.where(nodes[:, None] & nodes[None], padded, 0))

    def reweighted(self, weights: Array) -> "Table":
        return Table(weights)

    def left(self, x: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """A x, summed in at least float32."""
        dtype = self.weights.dtype
        return matmul(self.weights, x.astype(dtype), widened(dtype))

    def right(self, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """x Aᵀ."""
        dtype = self.weights.dtype
        return matmul(x.astype(dtype), self.weights.T, widened(dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Edges:
    """A sparse adjacency matrix, with the methods of `Table`. Repeated edges add up."""

    sources: Int[Array, " edges"]
    targets: Int[Array, " edges"]
    weights: Float[Array, " edges"]
    size: int = field(metadata={"static": True})

    def dense(self) -> Float[Array, "n n"]:
        zeros = jnp.zeros((self.size, self.size), self.weights.dtype)
        return zeros.at[self.sources, self.targets].add(self.weights)

    def transposed(self) -> "Edges":
        return replace(self, sources=self.targets, targets=self.sources)

    def among(self, nodes: Bool[Array, " size"]) -> "Edges":
        inside = jnp.maximum(self.sources, self.targets) < self.size  # JAX pads beyond the size
        kept = inside & nodes[self.sources] & nodes[self.targets]
        return replace(jax.tree.map(lambda part: jnp.where(kept, part, 0), self), size=len(nodes))

    def reweighted(self, weights: Array) -> "Edges":
        return replace(self, weights=weights)

    def left(self, x: Float[Array, "n k"]) -> Float[Array, "n k"]:
        # The sums accumulate in the result edge by edge, for which bfloat16 is too coarse.
        x = x.astype(widened(self.weights.dtype))

        @jax.checkpoint  # or a derivative in the weights would store a row for every edge
        def add(total: Array, chunk: Edges) -> tuple[Array, None]:
            rows = x.at[chunk.targets].get(mode="promise_in_bounds")
            rows *= chunk.weights.astype(x.dtype)[:, None]
            return total.at[chunk.sources].add(rows, mode="promise_in_bounds"), None

        def in_chunks(size: int) -> Array:
            chunks = jax.tree.map(lambda y: jnp.pad(y, (0, -y.size % size)).reshape(-1, size), self)
            return scan(add, jnp.zeros_like(x), chunks)[0]

        # An accelerator wants few, wide steps. Chunks of n edges take no more memory than x does.
        return by_platform(lambda: in_chunks(_CPU_CHUNK), lambda: in_chunks(self.size))

    def right(self, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.left(x.T).T


Adjacency: TypeAlias = Table | Edges


def as_adjacency(
    name: str, graph: Any, dtype: DTypeLike | None = None, matrices: int = _LEAST_MATRICES
) -> Adjacency:
    """Check a graph. Without `dtype`, it is the main input and sets the dtype of the result.

    The caller holds at least `matrices` dense matrices of the graph's size at once.
    """
    if hasattr(graph, "adj") and hasattr(graph, "is_directed"):
        raise ValueError(
            f"{name} is a networkx graph; it needs an adjacency matrix. "
            "jaxcouple.networks.align takes graphs as they are, and names the pairs."
        )
    if isinstance(graph, sparse.BCSR):
        graph = graph.to_bcoo()
    listed = scipy.sparse.issparse(graph) or (
        isinstance(graph, sparse.BCOO) and graph.n_sparse == graph.ndim
    )
    if not listed:
        graph = as_matrix(name, graph.todense() if isinstance(graph, sparse.JAXSparse) else graph)
    if graph.ndim != 2 or not graph.shape[0] == graph.shape[1] > 0:
        raise ValueError(f"{name} has shape {graph.shape}; it needs to be square and not empty.")
    dtype = dtype or as_matrix(name, np.zeros((1, 1), graph.dtype)).dtype
    size, traced = graph.shape[0], any(isinstance(x, Tracer) for x in jax.tree.leaves(graph))
    check_memory(name, size, matrices * np.dtype(dtype).itemsize * size**2, traced)
    if not listed:
        return Table(as_array(name, graph, graph.shape, dtype))

    if isinstance(graph, sparse.BCOO):
        parts: list[Any] = [*graph.indices.T, graph.data]
    else:
        # Rounding the length up to four binary digits lets similar graphs share a compilation.
        graph = graph.tocsr().tocoo()
        padding = -graph.nnz % 2 ** max(graph.nnz.bit_length() - 4, 8)
        parts = [np.pad(part, (0, padding)) for part in (graph.row, graph.col, graph.data)]
    sources, targets, weights = parts
    weights = as_array(name, weights, weights.shape, dtype)
    return Edges(sources.astype(np.int32), targets.astype(np.int32), weights, size)
