"""The Pajek files that networkx would misread: each is put right, or refused."""

import re

from jaxcouple.io._source import excess_nodes
from jaxcouple.io._text import COUNT, NUMBER, Line, TextFile

_VERTEX = re.compile(r'\S++\s*+("[^"]*+"|\S*+)')


def _vertices(file: TextFile, heading: Line, lines: list[Line], edges: int) -> list[str]:
    """A line for each vertex. Pajek lets a file leave out any of them, or their labels."""
    size = "".join(heading[1].split()[1:2])
    if not COUNT.fullmatch(size):
        raise file.error(heading[0], "expected the number of vertices.")
    if cause := excess_nodes(int(size), edges + len(lines)):
        raise file.error(heading[0], cause)
    listed = {text.split()[0]: (line, text) for line, text in lines}
    if not len(listed) == len(lines) <= int(size):
        raise file.error(heading[0], f"{size} different vertices are declared, but not listed.")
    ids = list(listed) if len(listed) == int(size) else list(map(str, range(1, int(size) + 1)))
    taken: dict[str, str] = {}
    for vertex in ids:
        line, text = listed.get(vertex, (heading[0], vertex))
        parts = _VERTEX.match(text)
        label = (parts[1].strip('"') if parts else "") or vertex
        if taken.setdefault(label, vertex) != vertex:
            raise file.error(line, f"the name {label!r} is taken by vertex {taken[label]}.")
    quoted = (label.replace("\\", "\\\\").replace('"', '\\"') for label in taken)
    return [f'{vertex} "{label}"' for vertex, label in zip(ids, quoted, strict=True)]


def pajek_lines(file: TextFile) -> list[str]:
    """The file with all its vertices, and with one section of edges."""
    sections: list[tuple[Line, list[Line]]] = []
    for line, text in file:
        if text.lstrip().startswith("*"):
            sections.append(((line, text.strip().lower()), []))
        elif sections and not text.lstrip().startswith(("%", "#")):
            sections[-1][1].append((line, text.strip()))
    vertices = [section for section in sections if section[0][1].startswith("*vertices")]
    if len(vertices) != 1:
        raise file.error(1, "a Pajek network has one *Vertices section.")
    links = [
        (h[0], h[1].split()[0], lines) for h, lines in sections if lines and h != vertices[0][0]
    ]
    nodes = _vertices(file, *vertices[0], sum(len(lines) for *_, lines in links))
    known = {node.split()[0] for node in nodes}
    directed = any(kind != "*edges" for _, kind, _ in links)
    found = []
    for start, kind, lines in links:
        if kind == "*matrix" and len(links) == 1:
            return [f"*vertices {len(nodes)}", *nodes, kind, *(text for _, text in lines)]
        if kind not in ("*edges", "*arcs"):
            raise file.error(start, f"Pajek's {kind} is not read. Save with *Edges or *Arcs.")
        for line, text in lines:
            words = text.split()[:3]
            if len(words) < 2 or not known.issuperset(words[:2]):
                raise file.error(line, f"expected the numbers of two vertices, but found {text!r}.")
            if words[2:] and not NUMBER.fullmatch(words[2].replace(",", "x")):
                if not words[2].isalpha() or len(words[2]) > 2:  # the keys of drawing options
                    raise file.error(line, f"{words[2]!r} is not a finite number such as 1234.5.")
                words.pop()
            found.append(" ".join(words))
            if directed and kind == "*edges":
                found.append(" ".join([words[1], words[0], *words[2:]]))
    return [f"*vertices {len(nodes)}", *nodes, "*arcs" if directed else "*edges", *found]
