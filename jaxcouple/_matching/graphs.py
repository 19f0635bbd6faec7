"""The matching objective Φ(M) = ½ tr(MᵀAMBᵀ) + ⟨M, Q⟩."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.dense import matmul
from jaxcouple._loops import when

# Enough power iterations for a norm within a few percent, which is all a schedule needs.
_POWER_STEPS = 8


class Graphs(NamedTuple):
    """Two adjacency matrices and the node similarity."""

    a: Float[Array, "n n"]
    b: Float[Array, "n n"]
    similarity: Float[Array, "n n"]
    directed: Bool[Array, ""]

    @classmethod
    def of(cls, a: Array, b: Array, similarity: Array) -> Self:
        return cls(a, b, similarity, (a != a.T).any() | (b != b.T).any())

    def gradient(self, plan: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """∇Φ = ½(AᵀMB + AMBᵀ) + Q, whose two products agree when the graphs are undirected."""
        a, b = self.a, self.b
        edges = when(
            self.directed,
            lambda first: (first + matmul(matmul(a.T, plan), b)) / 2,
            matmul(matmul(a, plan), b.T),
        )
        return edges + self.similarity

    def normalised(self) -> "Graphs":
        """The same problem, with each graph's nonzero weights at root mean square 1."""
        a, b = _scale(self.a), _scale(self.b)
        return Graphs(self.a / a, self.b / b, self.similarity / a / b, self.directed)


def value(a: Array, b: Array, similarity: Array | None, match: Int[Array, " n"]) -> Array:
    """Φ of a permutation."""
    edges = (a * b[match][:, match]).sum() / 2
    return edges if similarity is None else edges + similarity[jnp.arange(len(a)), match].sum()


def _scale(adjacency: Array) -> Array:
    largest = jnp.abs(adjacency).max()
    unit = jnp.where(largest > 0, largest, 1)
    count = (adjacency != 0).sum(dtype=adjacency.dtype)
    return jnp.where(count > 0, unit * jnp.sqrt(jnp.square(adjacency / unit).sum() / count), 1)


def centred_norm(adjacency: Array, probe: Float[Array, " n"]) -> Array:
    """‖JAJ‖₂ for the centring matrix J, by power iteration from a random vector."""

    def step(_: Array, vector: Array) -> Array:
        vector = vector - vector.mean()
        image = matmul(adjacency, vector / jnp.maximum(jnp.linalg.norm(vector), 1e-30))
        return matmul(image - image.mean(), adjacency)

    vector = lax.fori_loop(0, _POWER_STEPS, step, probe)
    return jnp.sqrt(jnp.linalg.norm(vector - vector.mean()))
