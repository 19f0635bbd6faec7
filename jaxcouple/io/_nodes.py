"""The nodes that a list of edges names: their numbers and their order."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxcouple.io._names import LOOKALIKES, whole_ids
from jaxcouple.io._source import MOST_NODES
from jaxcouple.io._spelling import doubts
from jaxcouple.io._text import TextFile

_IDS = re.compile(r"(?:(?:[1-9][0-9]{0,17}+|0)\n)*+")  # those that int64 gives back as written


class Nodes:
    """Collects the ends of edges. Ids stay in arrays, until a name of another kind comes."""

    def __init__(self, file: TextFile) -> None:
        self._file = file
        self._index: dict[str, int] = defaultdict(itertools.count().__next__)
        self._ends: list[np.ndarray] = []
        self._lines: list[np.ndarray] = []

    def _code(self, names: Sequence[str]) -> np.ndarray:
        return np.fromiter(map(self._index.__getitem__, names), np.int32, len(names))

    def add(self, lines: np.ndarray, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Append an edge for each of `lines`."""
        if not sources:
            return
        names = [""] * (2 * len(sources))
        names[::2], names[1::2] = sources, targets
        self._lines.append(lines)
        if not self._index:
            if _IDS.fullmatch(joined := "\n".join(names) + "\n"):
                ids = np.fromstring(joined, np.int64, sep="\n")
                self._ends.append(ids.astype(np.int32) if ids.max() < 2**31 else ids)
                return
            self._ends = [self._code(list(map(str, ids.tolist()))) for ids in self._ends]
        self._ends.append(self._code(names))
        self._check_count(len(self._index))

    def _check_count(self, count: int) -> None:
        if count > MOST_NODES:
            cause = f"the graph is over the limit of {MOST_NODES:,} nodes."
            raise self._file.error(self._lines[-1][-1], cause)

    def _number_ids(self) -> list[str]:
        top = max(int(ids.max()) for ids in self._ends)
        if top < sum(map(len, self._ends)):  # a table of all ids is then no larger than the edges
            rank = np.zeros(top + 1, np.int32)
            for ids in self._ends:
                rank[ids] = 1
            used = np.flatnonzero(rank)
            rank[used] = np.arange(len(used))
            self._ends = [rank[ids] for ids in self._ends]
        else:
            used = np.sort(np.concatenate(self._ends))
            used = used[np.r_[True, used[1:] != used[:-1]]]
            self._ends = [used.searchsorted(ids).astype(np.int32) for ids in self._ends]
        self._check_count(len(used))
        return list(map(str, used.data))

    def _warn(self, code: int, choice: str) -> None:
        line = np.concatenate(self._lines)[np.argmax(np.concatenate(self._ends) == code) // 2]
        self._file.warn(line, choice)

    def _lookalikes(self) -> dict[str, str]:
        """The plain spelling of any name that the file spells in both ways."""
        found = {}
        for name in itertools.filterfalse(str.isascii, self._index):
            if (plain := name.translate(LOOKALIKES)) != name and plain in self._index:
                found[name] = plain
                if len(found) == 1:
                    self._warn(self._index[name], f"{name!r} is read as {plain!r}.")
        return found

    def _number_names(self) -> list[str]:
        plain = self._lookalikes()
        spelled = whole_ids([plain.get(name, name) for name in self._index])
        self._index.clear()
        names = list(dict.fromkeys(spelled))
        for name, reason in itertools.islice(doubts(names), 1):
            self._warn(spelled.index(name), reason)
        if all(map(str.isdecimal, names)):
            names.sort(key=lambda name: (len(name.lstrip("0")), name.lstrip("0")))
        if names != spelled:
            index = {name: code for code, name in enumerate(names)}
            rank = np.array([index[name] for name in spelled], np.int32)
            self._ends = [rank[codes] for codes in self._ends]
        return names

    def finish(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The names, and each edge's ends and line.

        Whole numbers come in rising order; any other names in the order of their first use.
        """
        if not self._ends:
            raise self._file.error(self._file.last_line, "the file ends before its first edge.")
        names = self._number_names() if self._index else self._number_ids()
        return names, np.concatenate(self._ends).reshape(-1, 2), np.concatenate(self._lines)
