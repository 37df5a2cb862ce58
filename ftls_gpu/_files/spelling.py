"""How numbers are written in a text file: with a decimal point or comma, and perhaps with their digits in groups."""

import re
from collections.abc import Iterable

_SPACES = "'’ \u00a0\u202f\u2009"
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}") for mark in ".,"}
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)


class Stored(str):
    """The text of a cell that the file holds as a number, to which no decimal mark applies."""


def parse(cell: str, decimal: str) -> float | None:
    """None if this is not a number with that decimal mark."""
    if isinstance(cell, Stored):
        return float(cell)
    cell = cell.strip().replace("\u2212", "-")
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(decimal, ".").lower().replace("d", "e"))
    if grouped := _GROUPED[decimal].fullmatch(cell):
        return float(cell.replace(grouped[1], "").replace(decimal, "."))
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that these cells show; or else, if there is one, a cell whose value depends on it.

    A point is taken for a decimal point unless other cells say otherwise, as most programs write it so.
    """
    doubtful, votes = None, {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubtful = doubtful or cell.strip()
    if any(votes.values()):
        return max(votes, key=votes.__getitem__), None
    return None, doubtful
