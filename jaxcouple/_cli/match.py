"""`jaxcouple match`: read two graphs, match them, write the pairs."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import sparse

import jaxcouple as jc
from jaxcouple._cli import memory, output
from jaxcouple._cli.seeds import read_seeds
from jaxcouple._cli.terminal import interruptible, phase
from jaxcouple._matching.match import MatchingMethod
from jaxcouple.io import read_graph
from jaxcouple.io._text import TextFile

_METHODS = {method.__name__.lower(): method for method in get_args(MatchingMethod)}


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.description = "Write each node of A, its partner in B and the confidence, as CSV."
    add = parser.add_argument
    add("a", type=Path, metavar="A", help="an edge list, LEDA .gw or Matrix Market file")
    add("b", type=Path, metavar="B", help="another, of any size and format")
    add("-o", "--output", type=Path, metavar="OUT.csv", help="default: standard output")
    add("--directed", action="store_true", help="edges go from source to target only")
    add("--method", type=str.lower, choices=_METHODS, default="annealed", help="default: annealed")
    add("--seeds", type=Path, metavar="FILE", help="known pairs: a node of A and one of B per line")
    add("--header", action=argparse.BooleanOptionalAction, help="whether edge lists have headers")
    add("--encoding", metavar="NAME", help="of the inputs; default: UTF-8, or failing that cp1252")
    parser.set_defaults(run=run)


def _in_float32(graph: sparse.csr_array) -> sparse.csr_array:
    """With a largest weight of 1, so that none overflows. Scale does not change the best match."""
    scaled = graph.copy()
    scaled.data /= np.abs(graph.data).max(initial=0)
    return scaled.astype(np.float32)


def _conserved(a: sparse.csr_array, b: sparse.csr_array, match: np.ndarray, directed: bool) -> str:
    """How many edges of `a` land on edges of `b`, whatever their weights."""
    edges = (a if directed else sparse.triu(a)).tocoo()
    images = zip(match[edges.row].tolist(), match[edges.col].tolist(), strict=True)
    count = sum(map(b.todok().__contains__, images))
    return f"{count} of {edges.nnz} conserved ({count / edges.nnz if edges.nnz else 1:.1%})"


def run(options: argparse.Namespace) -> int:
    """Match the graphs that `options` names, and summarise on standard error."""
    start = time.perf_counter()
    if options.output:
        output.check_writable(options.output, filter(None, [options.a, options.b, options.seeds]))
    with phase("Reading"), warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        (a, names_a), (b, names_b) = (
            read_graph(path, options.directed, header=options.header, encoding=options.encoding)
            for path in (options.a, options.b)
        )
        memory.check_fits(len(names_a), len(names_b))
        # Files often list partners in the same order, which must not settle ties.
        order = np.random.default_rng(0).permutation(len(names_b))
        b, names_b = b[order][:, order], [names_b[i] for i in order]
        seeds = None
        if options.seeds:
            seeds = read_seeds(TextFile(options.seeds, options.encoding), names_a, names_b)
    for note in notes:
        print(f"jaxcouple: warning: {note.message}", file=sys.stderr)

    with phase(f"Compiling and matching {len(names_a)} nodes with {len(names_b)}"), interruptible():
        method = _METHODS[options.method]()
        result = jc.match_graphs(_in_float32(a), _in_float32(b), seeds=seeds, method=method)
        match, status = np.asarray(result.match), jc.Status(int(result.status))
    if status >= jc.Status.INFEASIBLE:
        raise ValueError(f"{options.method} ended with status {status.name}. Try another --method.")

    partners = [names_b[j] if j >= 0 else "" for j in match]
    output.write(options.output, zip(names_a, partners, result.confidence.tolist(), strict=True))
    print(
        f"nodes   {np.sum(match >= 0)} of {len(names_a)} matched, among {len(names_b)}",
        f"edges   {_conserved(a, b, match, options.directed)}",
        f"status  {status.name} after {result.iterations} steps",
        f"time    {time.perf_counter() - start:.1f} s",
        sep="\n",
        file=sys.stderr,
    )
    return 0
