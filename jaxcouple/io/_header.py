"""Where an edge list's edges start, below any title and header."""

import re
from typing import NamedTuple

from jaxcouple.io import _titles as title
from jaxcouple.io._numbers import NUMERIC
from jaxcouple.io._options import COLUMNS, HEADER, Options
from jaxcouple.io._sample import TOP, Sample, column, has_numbers
from jaxcouple.io._table import Row, cells, split

# Below this many rows, edges may well be out of order by chance.
_SHUFFLED = 10


class Header(NamedTuple):
    """What stands above the edges."""

    start: int  # the index of the first edge among the sample's rows
    line: int = 0
    titles: list[str] = []  # noqa: RUF012
    guessed: bool = False  # whether nothing but its place says that this row is a header


def _ambiguous(sample: Sample, row: Row) -> ValueError:
    cause = f"{sample.show(row[1])} could be a header or an edge"
    return sample.file.error(row[0], f"{cause}. Say which with {HEADER}.")


def _at(sample: Sample, index: int, guessed: bool = False) -> Header:
    """The header in a row. R writes no title for its row names, which are quoted."""
    line, titles = sample.rows[index]
    below = sample.rows[index + 1 :]
    if len(titles) < sample.width:  # the last titles may be there, but empty
        titles = cells(sample.file, (line, sample.texts[line]), sample.delimiter)
        titles = titles[sample.margin :][: sample.width]
    if below and all(len(fields) == len(titles) + 1 for _, fields in below[:TOP]):
        labels = column(below, 0)
        quoted = all(sample.texts[n].startswith('"') for n in (line, below[0][0]))
        indented = sample.delimiter == " " and sample.texts[line][0] == " "
        indented &= sample.texts[below[0][0]][0] != " "
        counted = labels[:TOP] == [str(k + (not indented)) for k in range(len(labels[:TOP]))]
        paired = len(titles) > 1 and (title.named_ends(titles) or title.is_pair(*titles[:2]))
        worded = not any(map(NUMERIC.fullmatch, titles))
        if len(set(labels)) == len(labels) and len(titles) > 1 and (worded or indented):
            if (quoted or indented) and (paired or (counted and worded)):
                return Header(index + 1, line, ["", *titles])
            if paired and (counted or not has_numbers(below, 2)):
                cause = "the header is one title short, so the first column is read as row names"
                sample.file.warn(line, f"{cause}. If it is not, pass {COLUMNS}.")
                return Header(index + 1, line, ["", *titles])
    return Header(index + 1, line, titles, guessed)


def _comments(sample: Sample) -> list[Row]:
    """The comments above the first row that could be its header, nearest first."""
    lines = [(n, text.lstrip("#% ")) for n, text in sample.comments if n < sample.rows[0][0]]
    lines = [line for line in lines[: -TOP - 1 : -1] if '"' not in line[1] and line[1]]
    rows = split(sample.file, lines, sample.delimiter)
    return [row for row in rows if len(row[1]) in (sample.width, sample.padded_width)]


def _with_titles(sample: Sample, wanted: list[str]) -> Header:
    """The header that has the titles asked for."""
    rows = [*sample.rows[:TOP], *_comments(sample)]
    for index, (line, fields) in enumerate(rows):
        if {name.lower() for name in wanted} <= {field.lower() for field in fields}:
            return _at(sample, index) if line in sample.texts else Header(0, line, fields)
    line, fields = max([*_comments(sample)[:1], *sample.rows[:TOP]], key=lambda row: len(row[1]))
    missing = next(name for name in wanted if name.lower() not in map(str.lower, fields))
    cause = f"{COLUMNS} asks for {missing!r}, but no header has it"
    raise sample.file.error(line, f"{cause}. This row has {', '.join(map(repr, fields))}.")


def _is_positions(sample: Sample, index: int) -> bool:
    """Whether a row such as 0,1 is pandas's header rather than an edge."""
    (line, fields), below = sample.rows[index], sample.rows[index + 1 :]
    if not (below and title.are_positions(fields) and len(fields) == sample.width):
        return False
    whole = [any(map(str.isdecimal, column(below, k))) for k in range(len(fields))]
    if not all(whole[:2]) or len(fields) > 3:
        return True
    if sample.delimiter == " ":
        return False
    apart = not {"0", "1"} & {*column(below, 0), *column(below, 1)}
    # A writer that spells the other whole weights as 3.0 would not spell the first as 2.
    odd = not all(whole) and (apart or any(cell.endswith(".0") for cell in column(below, 2)))
    if odd or any(row[:2] == fields[:2] and row != fields for _, row in below):
        sample.file.warn(line, f"{sample.show(fields)} is read as a header. Or pass {HEADER}.")
        return True
    sources = [int(cell) for cell in column(below, 0) if cell.isdecimal() and len(cell) < 19]
    shuffled = len(below) >= _SHUFFLED and sources[0] > 1 and sources != sorted(sources)
    if apart or shuffled or len(fields) == 3:
        cause = f"{sample.show(fields)} is read as an edge, but pandas writes such a header"
        sample.file.warn(line, f"{cause}. Say which with {HEADER}.")
    return False


def _is_plain_header(sample: Sample, index: int) -> bool:
    """Whether a row is a header by its form: an index's empty title, or R's V1 and V2."""
    (line, fields), below = sample.rows[index], sample.rows[index + 1 :]
    if not below or len(fields) < max(2, sample.width - 1):
        return False
    titles = [field for field in fields if field]
    worded = not any(map(NUMERIC.fullmatch, titles))
    if not fields[0] and column(below, 0):
        fresh = len(fields) > 2 or not sample.is_node(fields[1], line)
        return title.are_positions(titles) or titles == ["0"] or (worded and fresh)
    if _at_index_title(fields) or _row_names(sample, index):
        return True
    numbered = re.fullmatch(r"(V|X|Var|col|column_?)[01]", fields[0], re.IGNORECASE)
    return bool(numbered) and title.is_pair(*fields[:2]) and not sample.is_node(fields[0], line)


def _at_index_title(fields: list[str]) -> bool:
    return len(fields) > 2 and fields[0].startswith("Unnamed: ")


def _row_names(sample: Sample, index: int) -> bool:
    """Whether a row is one title short, and has the titles or the quotes of a data frame."""
    line, fields = sample.rows[index]
    marked = sample.texts[line].startswith(('"', " ")) or title.is_pair(*fields[:2])
    marked |= bool(title.named_ends(fields))
    return marked and len(fields) < sample.width and _at(sample, index).titles == ["", *fields]


def _declared(sample: Sample, header: bool | None) -> Header | None:
    """A header that its titles or its form give away."""
    below_edge = False
    for index, (line, fields) in enumerate(sample.rows[:TOP]):
        ends = [fields[k] for k in title.named_ends(fields)]
        if ends and (sample.delimiter != " " or len(fields) == sample.width):  # not "From A to B"
            if header or not (below_edge or any(sample.is_node(end, line) for end in ends)):
                return _at(sample, index)
            if not ends[0].endswith(("1", "pre")):  # node1 and node2 are ordinary names too
                raise _ambiguous(sample, (line, fields))
        if not below_edge:
            if _is_plain_header(sample, index) or (not header and _is_positions(sample, index)):
                return _at(sample, index)
            below_edge = len(fields) > 1 and fields[0] != "" and sample.is_node(fields[0], line)
    return None


def _guessed(sample: Sample, header: bool | None, chosen: list[int]) -> Header:
    """The first row that looks like an edge, judged by the `chosen` columns if there are any."""

    def view(rows: list[Row]) -> list[Row]:
        return [(n, [f[k] for k in chosen if k < len(f)] or f) for n, f in rows] if chosen else rows

    body, spaced = view(sample.body), sample.delimiter == " "
    width = len(chosen) or sample.width
    numeric = [k for k in range(2, width) if has_numbers(body, k)]
    # Remarks may follow the last number, in some rows only.
    least = width if spaced and not numeric else min(width, max([1, *numeric]) + 1)
    most = width if spaced or chosen else max(width, sample.padded_width)
    ends = {name for _, fields in body for name in fields[:2] if not title.TOTAL.fullmatch(name)}
    numbered = all(map(NUMERIC.fullmatch, ends - {""}))
    for index, (line, fields) in enumerate(view(sample.rows[:TOP])):
        words = fields if len(fields) > 1 else re.split(r"[\s,;]+", fields[0])
        nodes = [sample.is_node(word, line) for word in words[:2]]
        even = least <= len(fields) <= most
        rest = [words[k] for k in numeric if k < len(words)] if even else words[2:]
        fits = all(map(NUMERIC.fullmatch, rest))
        fits &= not any(title.is_remark(w) and not sample.is_node(w, line) for w in words[2:])
        # A weight proves an edge, unless spaces delimit: "Yeast network 2024" is a title.
        weighted = fits and bool(numeric) and not spaced
        if not even:
            named = any(n and not NUMERIC.fullmatch(w) for n, w in zip(nodes, words, strict=False))
            remarked = bool(numeric) and len(words) > most and NUMERIC.fullmatch(words[numeric[0]])
            if all(nodes) or (named and fits) or (remarked and (any(nodes) or not spaced)):
                return Header(index)  # an edge, though perhaps a broken one
        elif header is not None:
            return _at(sample, index) if header else Header(index)
        elif weighted or all(nodes) or (any(nodes) and not numbered) or line == body[-1][0]:
            above = index > 0 and least <= len(view([sample.rows[index - 1]])[0][1]) <= most
            return _at(sample, index - 1, guessed=True) if above else Header(index)
        elif any(nodes) or (fits and not numbered):
            raise _ambiguous(sample, sample.rows[index])
    return Header(0)


def find_header(sample: Sample, options: Options) -> Header:
    """The header, which may stand in a comment, and the first row below it."""
    wanted = [c for c in options.columns if isinstance(c, str) and not c.isdecimal()]
    if wanted:
        if options.header is False:
            raise ValueError(f"{COLUMNS} asks for {wanted[0]!r}, but there is to be no header.")
        return _with_titles(sample, wanted)
    chosen = [max(int(c) - sample.margin, 0) for c in options.columns]
    if options.header is False:
        return _guessed(sample, False, chosen)
    if found := _declared(sample, options.header):
        return found
    if options.header is None or sample.width > 3:
        for line, fields in _comments(sample)[:1]:
            ends = title.named_ends(fields)
            wide = len(fields) > 3 and (ends or any(map(title.is_pair, fields, fields[1:])))
            if wide or (ends == [0, 1] and _guessed(sample, None, chosen).start == 0):
                return Header(0, line, fields)
    return _guessed(sample, options.header, chosen)
