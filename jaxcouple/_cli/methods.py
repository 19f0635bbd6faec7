"""What `--method` runs: `align`, or one of the methods of `match_graphs`."""

import math
from typing import NamedTuple, get_args

import numpy as np
from scipy import sparse

import jaxcouple as jc
from jaxcouple import networks
from jaxcouple._matching.match import MatchingMethod
from jaxcouple.networks._memory import check_dense

AUTO = "auto"
PLAIN = {method.__name__.lower(): method for method in get_args(MatchingMethod)}
# Searches of unrelated graphs end within this share of each other, or 1/√edges in small ones.
_SCATTER = 0.03


class Answer(NamedTuple):
    match: np.ndarray
    confidence: np.ndarray
    remarks: dict[str, str]  # lines of the summary, by their labels


def _against_chance(conserved: float, chance: float, edges: float) -> str:
    beyond = conserved - chance > max(_SCATTER, 1 / math.sqrt(max(edges, 1)))
    verdict = "better than chance" if beyond else "no better than chance"
    return f"{chance:.1%} of the weight with B rewired, {conserved:.1%} as it is: {verdict}"


def automatic(
    a: sparse.csr_array, b: sparse.csr_array, seeds: np.ndarray | None, effort: float, chance: bool
) -> Answer:
    result = networks.align(a, b, seeds=seeds, effort=effort, chance=chance)
    remarks = {}
    if result.chance is not None:
        edges = (abs(a) + abs(a).T).nnz / 2
        remarks["chance"] = _against_chance(result.conserved, result.chance, edges)
    # `align` has no cap on its steps: it returns only when its own stopping rule is met.
    remarks |= {"route": result.route, "status": jc.Status.CONVERGED.name}
    return Answer(result.match, result.confidence, remarks)


def _in_float32(graph: sparse.csr_array) -> sparse.csr_array:
    """With a largest weight of 1, so that none overflows. Scale does not change the best match."""
    scaled = graph.copy()
    scaled.data /= np.abs(graph.data).max(initial=0)
    return scaled.astype(np.float32)


def plain(a: sparse.csr_array, b: sparse.csr_array, seeds: np.ndarray | None, name: str) -> Answer:
    check_dense(a.shape[0], b.shape[0], f"--method {AUTO} needs far less.")
    result = jc.match_graphs(_in_float32(a), _in_float32(b), seeds=seeds, method=PLAIN[name]())
    status = jc.Status(int(result.status))
    if status >= jc.Status.INFEASIBLE:
        raise ValueError(f"{name} ended with status {status.name}. Try another --method.")
    remarks = {"status": f"{status.name} after {result.iterations} steps"}
    return Answer(np.asarray(result.match), np.asarray(result.confidence), remarks)
