"""xarray's dimensions and coordinates. Axes are paired by position, as NumPy pairs them, so their labels must agree."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from . import frames, labels

_BY_POSITION = "or pass .to_numpy() to match by position"


class Axis(NamedTuple):
    #: The name of the dimension; None for pandas.
    name: Any
    size: int
    #: A pandas index, or None.
    coordinate: Any


#: The name, size and labels of each axis.
PlainAxes = tuple[tuple[Any, int, Any], ...]


def axes(value: Any) -> tuple[Axis, ...]:
    """The axes of an xarray or pandas object. Anything else has none."""
    if frames.is_xarray(value):
        return tuple(Axis(name, value.shape[at], frames.coordinate(value, at)) for at, name in enumerate(value.dims))
    if not frames.is_pandas(value):
        return ()
    rows, *columns = value.axes
    return Axis(None, len(rows), rows), *(Axis(None, len(c), None if labels.are_made_up(c) else c) for c in columns)


def kept(own: Sequence[Axis]) -> PlainAxes:
    """Axes as plain values, for a result to keep."""
    return tuple((name, size, frames.plain_index(coordinate)) for name, size, coordinate in own)


def check_against(fitted: PlainAxes, groups: Any, argument: str, leading: Sequence[Axis], dims: Any) -> None:
    """Raise if the labels of an argument's ``leading`` axes would pair it with other fits than its places do."""
    own = [Axis(name, size, frames.index(frames.indexed_by(at))) for name, size, at in fitted]
    if leading and isinstance(groups, np.ndarray) and (given := leading[-1].coordinate) is not None:
        # Labels that are not those of the groups say nothing about them.
        groups = frames.index(frames.indexed_by(groups))
        own = [Axis("group", len(groups), groups)] if set(given) == set(groups) else []
        leading = (leading[-1]._replace(name="group"),)
    compare("the result", own, argument, leading, tuple(axis.name for axis in own), dims)


def check_rows(named: Mapping[str, Any]) -> None:
    """`check` for arguments whose first axis is the rows."""
    if any(map(frames.is_xarray, named.values())):
        check(named, {name: frames.ndim(value) - 1 for name, value in named.items() if frames.is_labelled(value)})


def check(named: Mapping[str, Any], column_axes: Mapping[str, int]) -> None:
    """Raise if an xarray argument disagrees with another argument about the fits or the rows.

    ``column_axes`` says how many last axes of each are columns, if any are. The others are paired from the right.
    """
    if not any(map(frames.is_xarray, named.values())):
        return
    own = {name: (found := axes(value))[: len(found) - column_axes.get(name, 0)] for name, value in named.items()}
    for one, other in combinations(named, 2):
        if frames.is_xarray(named[one]) or frames.is_xarray(named[other]):
            compare(one, own[one], other, own[other], frames.dims(named[one]), frames.dims(named[other]))
            shared = {axis.name for axis in own[one]} & {axis.name for axis in own[other]}
            if name := _other_coordinate_that_differs(named[one], named[other], shared):
                raise ValueError(f"{_other_disagreement(name, one, other)}, {_BY_POSITION}")
    for one, other in permutations(named, 2):
        for name, size, _ in axes(named[one])[len(own[one]) :]:
            if size > 1 and name is not None and not is_made_up(name) and name in (axis.name for axis in own[other]):
                raise ValueError(
                    f"{one} has the dimensions {frames.dims(named[one])} and {other} has {frames.dims(named[other])}, "
                    f"so {name!r} would be the columns of {one} but not of {other}; "
                    f"transpose one to the other's order, {_BY_POSITION}"
                )


def check_by_name(arrays: Sequence[tuple[str, Any]]) -> None:
    """Raise if two DataArrays, each given with its argument's name, differ along a dimension that both have."""
    for (one, ours), (other, theirs) in combinations(arrays, 2):
        own = {axis.name: axis for axis in axes(ours)}
        for b in (axis for axis in axes(theirs) if axis.name in own):
            a = own[b.name]
            labelled = a.coordinate is not None and b.coordinate is not None
            place = _first_difference(a, b) if labelled and a.size == b.size else None
            if place is not None or a.size != b.size:
                raise ValueError(_disagreement(one, a, other, b, place))
        if name := _other_coordinate_that_differs(ours, theirs, set(own)):
            raise ValueError(_other_disagreement(name, one, other))


def compare(one: str, ours: Sequence[Axis], other: str, theirs: Sequence[Axis], our_dims: Any, their_dims: Any) -> None:
    """Raise if two arguments' axes, paired from the right, differ in name or coordinates."""
    for a, b in zip(ours[::-1], theirs[::-1], strict=False):
        if a.name != b.name and 1 in (a.size, b.size):
            continue
        labelled = a.coordinate is not None and b.coordinate is not None
        place = _first_difference(a, b) if labelled and a.size == b.size else None
        if None not in (a.name, b.name) and a.name != b.name:
            elsewhere = a.name in their_dims, b.name in our_dims
            is_renamed = labelled and a.size == b.size and place is None and not any(elsewhere)
            if all(elsewhere) or not (is_made_up(a.name) or is_made_up(b.name) or is_renamed):
                remedy = "transpose one to the other's order" if any(elsewhere) else "rename one if they are the same"
                raise ValueError(
                    f"{one} has the dimensions {our_dims} and {other} has {their_dims}, so {a.name!r} would be paired "
                    f"with {b.name!r}; {remedy}, {_BY_POSITION}"
                )
        if labelled and (place is not None or (a.size != b.size and a.name == b.name)):
            raise ValueError(f"{_disagreement(one, a, other, b, place)}, {_BY_POSITION}")


def _disagreement(one: str, a: Axis, other: str, b: Axis, place: int | None) -> str:
    difference = (
        f"it has {a.size} in {one} but {b.size} in {other}"
        if place is None
        else f"entry {place} is labelled {a.coordinate[place]} in {one} but {b.coordinate[place]} in {other}"
    )
    return (
        f"the coordinates of {one} and {other} disagree along {a.name or b.name!r}: {difference}; "
        "select the same ones in the same order, with sel or reindex"
    )


def _first_difference(a: Axis, b: Axis) -> int | None:
    """Where two coordinates of one size differ, by more than the rounding of floats. pandas' default index is none."""
    for axis, other in (a, b), (b, a):
        is_default = (
            axis.name is None
            and isinstance(own := frames.plain_index(axis.coordinate), range)
            and own == range(axis.size)
        )
        if is_default and set(other.coordinate) != set(axis.coordinate):
            return None
    ours, theirs = a.coordinate.to_numpy(), b.coordinate.to_numpy()
    if ours.dtype.kind == theirs.dtype.kind == "f" and a.size > 1:
        # Each value must be far nearer to its partner than to any neighbour.
        slack = 1e-2 * np.abs(np.diff(np.sort(ours))).min()
        rounding = 4 * max(np.finfo(each.dtype).eps for each in (ours, theirs)) * np.abs(ours).max()
        if np.all(np.abs(ours - theirs) <= min(slack, rounding)):
            return None
    return labels.first_difference(a.coordinate, b.coordinate)


def check_not_transposed(argument: str, value: Any, wanted: Sequence[Any], owner: str) -> None:
    """Raise if the last of the ``wanted`` dimensions is not last in ``value``, or one of the others is."""
    if len(wanted) > 1 and len(given := frames.dims(value)) > 1:
        last, others = wanted[-1], [name for name in wanted[:-1] if name != wanted[-1]]
        # Made-up names count only if they are all there, since any other array has them too.
        is_reordered = set(given) == set(wanted) or not any(map(is_made_up, given))
        if is_reordered and given[-1] != last and ((last in given and last not in wanted[:-1]) or given[-1] in others):
            raise ValueError(
                f"{argument} has the dimensions {given}, but {owner} {tuple(wanted)}; "
                f"transpose it to that order, {_BY_POSITION}"
            )


def _other_coordinate_that_differs(ours: Any, theirs: Any, shared: set[Any]) -> Any:
    """Compare the coordinates that are no index, such as the latitudes of a curved grid, on the ``shared`` axes."""
    for name, coordinate in getattr(ours, "coords", {}).items():
        if name in ours.indexes or not coordinate.dims or name not in getattr(theirs, "coords", {}):
            continue
        a, b = coordinate.variable, theirs.coords[name].variable
        if set(a.dims) == set(b.dims) <= shared and not a.equals(b.transpose(*a.dims)):
            return name
    return None


def _other_disagreement(name: Any, one: str, other: str) -> str:
    return (
        f"the coordinate {name!r} differs between {one} and {other}; "
        "put both in one order with sortby, or drop it with drop_vars"
    )


def is_made_up(name: Any) -> bool:
    return bool(re.fullmatch(r"dim_\d+", str(name)))
