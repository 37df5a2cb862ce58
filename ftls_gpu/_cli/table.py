"""Columns in a file, and choosing among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._backends.matrices import Matrix

_NAMES_LISTED = 20


@dataclass(frozen=True)
class Table:
    source: str
    width: int
    #: Empty if the file has no header.
    names: Sequence[str]
    #: Reads the file, once: a matrix for each list of column indices. Other columns need not hold numbers.
    load: Callable[[list[list[int]]], list[Matrix]]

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
        if len(named) > 1:
            raise ValueError(f"{flag}: {self.source} has {len(named)} columns named {word!r}; give a number instead")
        if named:
            return named[0]
        if word.isdecimal() and 1 <= int(word) <= self.width:
            return int(word) - 1
        listed = ", ".join(map(repr, self.names[:_NAMES_LISTED])) + ", ..." * (len(self.names) > _NAMES_LISTED)
        choices = f"a number from 1 to {self.width}" + (f", or one of {listed}" if self.names else "")
        raise ValueError(f"{flag}: {self.source} has no column {word!r}; give {choices}")
