"""The neighbours of `fit_plane`: a table of indices, lists of any lengths, or a sparse matrix."""

from collections.abc import Callable
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ftls_gpu._common import frameworks
from ftls_gpu._common.matrices import Array, computed, is_cupy, is_dask, is_sparse, namespace, to_numpy
from ftls_gpu._common.validation import checked_matrix, unmasked
from ftls_gpu._inputs import arrays, frames
from ftls_gpu._passes.batched.layouts import Groups, Neighbors
from ftls_gpu._process.devices import moved_home

#: Puts a vector with an entry for each neighbour in the form that the neighbours had, given a function that exports it.
AsGiven = Callable[[Array, Callable[[Array], Array]], Any]


def neighbors(cloud: Array, value: Any) -> tuple[Groups | Neighbors, AsGiven | None]:
    if is_dask(cloud):
        raise TypeError(
            "neighbors need the points in memory, as they may be in any block; compute the Dask array first"
        )
    m = cloud.shape[0]
    if frameworks.computes_in_place() and (is_sparse(value) or _is_ragged(value)):
        raise TypeError("ragged neighbors cannot run under jit, vmap or torch.func; pad them to a table with -1")
    if is_sparse(value):
        matrix = _canonical(value, cloud)
        return _ragged(matrix.indptr, matrix.indices[: matrix.nnz], cloud), partial(_as_matrix, matrix)
    if frames.is_frame(value) and len(value.shape) == 1:  # A series of lists.
        value = value.to_list()
    if _is_ragged(value):
        starts, order = _of_lists(value, m)
        present = (order >= 0) & (order < m)
        as_given = partial(_as_lists, starts, None if present.all() else present)
        if not present.all():
            starts, order = np.append(0, np.cumsum(present))[starts], order[present]
        return _ragged(starts, order, cloud), as_given
    index = unmasked("neighbors", computed(arrays.as_arrays({"points": cloud, "neighbors": value})["neighbors"]))
    if index.ndim != 2 or not index.shape[1]:
        raise ValueError(f"neighbors must have a row of indices for each plane; got shape {index.shape}")
    xp = namespace(index)
    if not xp.isdtype(index.dtype, "integral"):
        raise _not_integers(index.dtype)
    # On a GPU a check would be a wait, so the kernel makes it.
    is_known = not (is_cupy(index) or frameworks.is_array(index))
    if index.shape[0] and is_known and (int(xp.min(index)) < -1 or int(xp.max(index)) > m):
        plane, place = np.argwhere(((host := to_numpy(index)) < -1) | (host > m))[0]
        raise _out_of_range(plane, place, host[plane, place], m)
    return Neighbors(index), None


def _is_ragged(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object and value.ndim == 1)
    if not (isinstance(value, list | tuple) and all(isinstance(row, list | tuple) or np.ndim(row) for row in value)):
        return False
    return len(lengths := set(map(len, value))) > 1 or lengths == {0}


def _of_lists(lists: Any, m: int) -> tuple[Array, Array]:
    try:
        starts = np.append(0, np.cumsum(np.fromiter(map(len, lists), np.int64, len(lists))))
    except TypeError:
        raise ValueError("neighbors must have a list of indices for each plane") from None
    if len(lists) and all(isinstance(row, np.ndarray) for row in lists):
        order = np.concatenate([unmasked("neighbors", row) for row in lists if len(row)] or [starts[:0]])
    else:
        order = np.array(list(chain.from_iterable(lists)) or starts[:0])
    if order.dtype.kind not in "iu" or order.ndim != 1:
        raise _not_integers(order.dtype if order.ndim == 1 else "lists within the lists")
    if (outside := np.flatnonzero((order < -1) | (order > m))).size:
        plane = np.searchsorted(starts, outside[0], side="right") - 1
        raise _out_of_range(plane, outside[0] - starts[plane], order[outside[0]], m)
    return starts, order


def _as_lists(starts: Array, present: Array | None, mask: Array, export: Callable[[Array], Array]) -> Array:
    """An array of objects, with a vector for each plane."""
    if present is not None:
        xp = namespace(mask)
        padded = xp.concat([moved_home(np.zeros(1, bool), mask), mask])
        mask = xp.take(padded, moved_home(np.cumsum(present) * present, mask))
    mask = export(mask)
    return np.fromiter((mask[begin:end] for begin, end in pairwise(starts.tolist())), object, len(starts) - 1)


def _as_matrix(matrix: Any, mask: Array, _: object) -> Any:
    mask = mask if is_cupy(matrix) else to_numpy(mask)
    return type(matrix)((mask, matrix.indices[: matrix.nnz].copy(), matrix.indptr.copy()), shape=matrix.shape)


def _canonical(matrix: Any, cloud: Array) -> Any:
    """Each stored entry is a neighbour, as a distance of 0 is. A stored False is not, nor is the padding of blocks."""
    if matrix.ndim != 2 or matrix.shape[1] != cloud.shape[0]:
        raise ValueError(
            f"sparse neighbors must have a row for each plane and a column for each of the {cloud.shape[0]} points; "
            f"got shape {matrix.shape}"
        )
    if is_cupy(matrix):
        arrays.as_arrays({"points": cloud, "neighbors": matrix})
    is_padded = matrix.format == "bsr"
    matrix = (checked_matrix("neighbors", matrix) if matrix.shape[0] else matrix).tocsr()
    has_false = (is_padded or matrix.dtype == bool) and not matrix.data.all()
    if has_false or not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
        if has_false:
            matrix.eliminate_zeros()
    return matrix


def _ragged(starts: Array, order: Array, cloud: Array) -> Groups:
    # Padding reads place 0, so there must be one.
    return Groups(moved_home(starts, cloud), moved_home(order if order.size else np.zeros(1, np.int64), cloud))


def _not_integers(found: Any) -> TypeError:
    return TypeError(f"neighbors must hold integers, which are rows of points; got {found}")


def _out_of_range(plane: Any, place: Any, value: Any, m: int) -> ValueError:
    return ValueError(
        f"neighbors[{plane}, {place}] is {value}, which is out of range: "
        f"the points are rows 0 to {m - 1}, and -1 or {m} stands for none"
    )
