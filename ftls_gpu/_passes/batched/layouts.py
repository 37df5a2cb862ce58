"""Which rows make each fit.

Outside a stack, a fit is a run of *places*, and ``order`` gives the row at each place. With no ``order`` the places are
the rows themselves. Index arrays are on the device of the data.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ftls_gpu._common.matrices import Array, to_numpy


class Stack(NamedTuple):
    """Each fit has its own matrix."""

    shape: tuple[int, ...]


class Groups(NamedTuple):
    """Fit i has the places from ``starts[i]`` to ``starts[i + 1]``. Ragged neighbours are groups that share rows."""

    starts: Array
    order: Array | None

    def on_host(self) -> "Groups":
        return self._replace(starts=to_numpy(self.starts))

    def bounds(self, fits: Array) -> tuple[Array, Array]:
        """The first place of each of these fits, and the place after its last. All must be on the host."""
        return self.starts[fits], self.starts[fits + 1]


class Windows(NamedTuple):
    """Fit i ends with place ``skipped + i``. It begins at ``begins[i]``, or else has ``length`` places where it can.

    ``begins`` never fall, and no window is longer than ``length``. With an ``order``, fit i belongs to the row at
    place i.
    """

    length: int
    skipped: int
    begins: Array | None = None
    order: Array | None = None

    def on_host(self) -> "Windows":
        return self if self.begins is None else self._replace(begins=to_numpy(self.begins))

    def bounds(self, fits: Array) -> tuple[Array, Array]:
        """See `Groups.bounds`."""
        ends = fits + (self.skipped + 1)
        return np.maximum(ends - self.length, 0) if self.begins is None else self.begins[fits], ends


class Neighbors(NamedTuple):
    """Fit i has the rows ``order[i]``, where −1 and m stand for none."""

    order: Array


Layout: TypeAlias = Stack | Groups | Windows | Neighbors
