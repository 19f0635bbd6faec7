"""GraphML, GEXF, GML and Pajek through networkx, after the checks that it leaves out."""

import io
import math
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcouple.io._adjacency import Listing
from jaxcouple.io._names import whole_ids
from jaxcouple.io._options import COLUMNS, UNWEIGHTED, Options
from jaxcouple.io._pajek import pajek_lines
from jaxcouple.io._source import excess_nodes
from jaxcouple.io._text import TextFile


def _parse(path: Path, kind: str, source: bytes | TextFile) -> Any:
    try:
        import networkx as nx
    except ImportError:
        advice = "Install it with: pip install 'jaxcouple[graphs]'"
        raise ValueError(f"{path}: reading {kind} needs networkx. {advice}") from None
    lines = pajek_lines(source) if isinstance(source, TextFile) and kind == "Pajek" else []
    if isinstance(source, bytes) and b"<!ENTITY" in source.replace(b"\0", b""):
        raise ValueError(f"{path}: the XML declares entities, which can expand without limit.")
    try:
        with warnings.catch_warnings(action="ignore"):  # about ports and types, which go unused
            if isinstance(source, bytes):
                return (nx.read_graphml if kind == "GraphML" else nx.read_gexf)(io.BytesIO(source))
            if kind == "Pajek":
                return nx.parse_pajek(lines)
            # networkx refuses an edge that is listed twice, unless the file announces it.
            text = "\n".join("\n".join(block.text for block in source.blocks).splitlines())
            text = re.sub(r"(?m)(^|\s)graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
            return nx.parse_gml(text, label=None)
    except Exception as error:  # its parsers let through whatever they meet
        raise ValueError(f"{path}: not valid {kind} ({type(error).__name__}: {error}).") from None


def _names(path: Path, kind: str, graph: Any) -> list[str]:
    """The ids; but where those only count, any labels that tell all nodes apart."""
    names = list(map(str, graph))
    counted = kind == "GML" or (kind == "GraphML" and names == [f"n{k}" for k in range(len(names))])
    for key in ("label", "name") if counted else ():
        labels = [str(label) for _, label in graph.nodes(data=key, default="")]
        if all(labels) and len(set(labels)) == len(labels):
            names = labels
            break
    if len(set(names)) < len(names):
        raise ValueError(f"{path}: two nodes have the same name.")
    tidy = [unicodedata.normalize("NFC", name) for name in whole_ids(names)]
    return tidy if len(set(tidy)) == len(names) else names


def _weights(path: Path, kind: str, graph: Any, options: Options) -> np.ndarray | None:
    edges = list(graph.edges(data=True))
    defaults = graph.graph.get("edge_default")
    defaults = defaults if isinstance(defaults, dict) else {}
    keys = {str(key) for _, _, data in edges for key in data} | set(defaults)
    wanted = ["weight", "value"] if kind == "GML" else ["weight"]
    if options.columns:
        wanted = [str(name).lower() for name in options.columns[2:]] or wanted * bool(
            options.weighted
        )
    key = next((k for name in wanted for k in sorted(keys)[::-1] if k.lower() == name), None)
    if key is None and len(options.columns) == 3:
        cause = f"{COLUMNS} asks for {options.columns[2]!r}, but the edges have {sorted(keys)}"
        raise ValueError(f"{path}: {cause}.")
    if key is None or options.weighted is False:
        return None
    weights = np.empty(len(edges))
    for index, (u, v, data) in enumerate(edges):
        value = data.get(key, defaults.get(key, 1))
        try:
            weights[index] = float(value)
        except (TypeError, ValueError, OverflowError):
            weights[index] = math.nan
        if not math.isfinite(weights[index]):
            cause = f"the edge from {u!r} to {v!r} has the weight {value!r}, not a finite number"
            raise ValueError(f"{path}: {cause}. To ignore weights, pass {UNWEIGHTED}.")
    return weights


def read_networkx(path: Path, kind: str, source: bytes | TextFile, options: Options) -> Listing:
    """The graph, with its nodes in the file's order. XML comes as bytes, to decode itself."""
    ends = tuple(str(name).lower() for name in options.columns[:2])
    if ends not in ((), ("source", "target"), ("0", "1")):
        need = "'source', 'target' and the attribute that holds the weight"
        raise ValueError(f"{path}: for {kind}, {COLUMNS} needs {need}.")
    graph = _parse(path, kind, source)
    if cause := excess_nodes(len(graph), graph.number_of_edges()):
        raise ValueError(f"{path}: {cause}")
    if len(graph) == 0:
        raise ValueError(f"{path}: the graph has no nodes.")
    index = {node: k for k, node in enumerate(graph)}
    pairs = np.array([(index[u], index[v]) for u, v in graph.edges()], np.int32).reshape(-1, 2)
    weights = _weights(path, kind, graph, options)
    return Listing(_names(path, kind, graph), pairs, weights, None, graph.is_directed())
