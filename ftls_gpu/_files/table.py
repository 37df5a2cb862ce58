"""Columns in a file, and choosing among them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._backends.matrices import Matrix
from ftls_gpu._numerics.linalg import Array

_NAMES_LISTED = 20


class ReadOptions(NamedTuple):
    """None means that the file itself should tell."""

    skip_rows: int = 0
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    drop_missing: bool = False


class Piece(NamedTuple):
    """Consecutive rows that can be read at any time, by any process."""

    rows: int
    dtype: Any
    load: Callable[[], Array]


@contextlib.contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # On a damaged file these readers raise errors of a dozen unrelated types.
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error


def side_by_side(numbers: Matrix, groups: Sequence[Sequence[int]]) -> list[Matrix]:
    """The matrix of each group, from that of all their columns."""
    return [numbers[:, start:stop] for start, stop in pairwise(accumulate(map(len, groups), initial=0))]


@dataclass
class Table:
    """It has either a ``matrix`` or ``chunks``. Columns that are not asked for need not hold numbers."""

    source: str
    width: int
    #: Empty if the file has no header.
    names: Sequence[str]
    matrix: Callable[[], Matrix] | None = None
    #: Reads the file, once: these columns of a few rows at a time.
    chunks: Callable[[list[int]], Iterator[Array]] | None = None
    #: The same in any order, if the format allows it.
    pieces: Callable[[list[int]], list[Piece]] | None = None
    #: The rows that were left out at the user's request.
    dropped: int = 0

    def load(self, groups: list[list[int]]) -> list[Matrix]:
        """A matrix in memory for each list of columns."""
        if self.matrix:
            matrix = self.matrix()
            return [columns_of(matrix, columns) for columns in groups]
        assert self.chunks
        columns = list(chain(*groups))
        return side_by_side(np.concatenate(list(self.chunks(columns)) or [np.empty((0, len(columns)))]), groups)

    def label(self, column: int) -> str:
        return self.names[column] if self.names and self.names[column] else f"column {column + 1}"

    def find(self, flag: str, values: Sequence[str]) -> list[int]:
        """The columns that a flag names. Each value is a name, a number from 1, or a list of those with commas."""
        words = [word for value in values for word in ([value] if value in self.names else value.split(","))]
        columns = [self._find_one(flag, word.strip()) for word in words]
        for place, column in enumerate(columns):
            if column in columns[:place]:
                raise ValueError(f"{flag} names {self.label(column)!r} twice")
        return columns

    def all_but(self, flag: str, taken: Sequence[int] = ()) -> list[int]:
        """The default for a flag that was not given."""
        if self.names and not self.names[0] and 0 not in taken:
            raise ValueError(
                f"{self.source}: column 1 has no name, like the row labels that pandas and R write; "
                f"remove it, or choose the columns with {flag}"
            )
        return sorted(set(range(self.width)).difference(taken))

    def _find_one(self, flag: str, word: str) -> int:
        named = [column for column, name in enumerate(self.names) if name == word]
        if not named and not word.isdecimal():
            named = [column for column, name in enumerate(self.names) if name.casefold() == word.casefold()]
        if len(named) > 1:
            raise ValueError(f"{flag}: {self.source} has {len(named)} columns named {word!r}; give a number instead")
        if named:
            return named[0]
        if word.isdecimal() and 1 <= int(word) <= self.width:
            return int(word) - 1
        listed = ", ".join(map(repr, self.names[:_NAMES_LISTED])) + ", ..." * (len(self.names) > _NAMES_LISTED)
        choices = f"a number from 1 to {self.width}" + (f", or one of {listed}" if self.names else "")
        raise ValueError(f"{flag}: {self.source} has no column {word!r}; give {choices}")


def columns_of(matrix: Matrix, columns: list[int]) -> Matrix:
    run = range(columns[0], columns[0] + len(columns))
    # A slice leaves a mapped file on the disk.
    return matrix[:, slice(run.start, run.stop) if columns == list(run) else columns]
