"""The R factors of windows, in any array library.

They are built from merges alone. No row is ever subtracted, so a row leaves no trace in the windows that do not hold
it. A window takes about five merges, whatever its length.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ftls_gpu._common.matrices import Array, namespace

from . import factors
from .batch import Batch
from .factors import Factors
from .layouts import Groups, Windows

# Up to this length, factoring each window afresh takes less time than the merges.
_SHORT_WINDOW = 32
# So many items are merged in one step.
_FEW_ITEMS = 8


def of_all(batch: Batch) -> Iterator[tuple[Array, Factors]]:
    """`factors.of_all` for windows."""
    assert isinstance(batch.layout, Windows)
    if batch.layout.length <= _SHORT_WINDOW:
        yield from factors.of_all(batch)
        return
    # Merging windows keeps more arrays alive than solving a block does.
    step = max(factors.block_entries(batch) // (3 * (batch.k + 1) ** 2), 2)
    firsts = np.arange(0, batch.count, step)
    lasts = np.minimum(firsts + step, batch.count) - 1
    # The *core* of a block of windows is the rows that all of them hold. The cores are windows themselves.
    lows, highs = batch.bounds(lasts)[0], batch.bounds(firsts)[1]
    has_core = lows < highs
    cores = _of_ranges(batch, lows[has_core], highs[has_core]) if has_core.any() else None
    for block, core in enumerate((np.cumsum(has_core) - 1).tolist()):
        fits = np.arange(firsts[block], lasts[block] + 1)
        yield (
            fits,
            _of_ranges(
                batch, *batch.bounds(fits), cores.at(slice(core, core + 1)) if cores and has_core[block] else None
            ),
        )


def _of_ranges(batch: Batch, begins: Array, ends: Array, core: Factors | None = None) -> Factors:
    """The factors of ranges of places, from the pieces between their edges. The ``core`` is not read again."""
    cuts = np.union1d(begins, ends)
    if core is None:
        pieces = _between(batch, cuts)
    else:
        pieces = [*_between(batch, cuts[cuts <= begins[-1]]), core, *_between(batch, cuts[cuts >= ends[0]])]
    return _merged_ranges(batch, factors.joined(pieces), np.searchsorted(cuts, begins), np.searchsorted(cuts, ends))


def _between(batch: Batch, cuts: Array) -> list[Factors]:
    return [factors.in_order(replace(batch, layout=Groups(cuts, batch.order)))] if len(cuts) > 1 else []


def _merged_ranges(batch: Batch, items: Factors, begins: Array, ends: Array) -> Factors:
    """Merge the items of each range. None is empty, and the edges never fall.

    Without its odd ends, a range holds whole pairs of items: the same problem, at half the size.
    """
    xp, total = namespace(items.r), items.r.shape[0]
    lows, highs = (begins + 1) // 2, ends // 2
    is_new = (lows < highs) & (np.diff(lows + highs, prepend=-1) > 0)
    # The last item is empty, for the ranges that lack a part.
    padded = factors.joined([items, Factors(*(xp.zeros_like(field[:1, ...]) for field in items))])
    if (longest := int((ends - begins).max())) <= _FEW_ITEMS:
        places = (np.where(begins + j < ends, begins + j, total) for j in range(longest))
        return factors.merged(batch, *(padded.taken(batch.beside(each)) for each in places))
    parts = [
        padded.taken(batch.beside(np.where(edges % 2, edges - back, total)))
        for back, edges in enumerate((begins, ends))
    ]
    if is_new.any():
        pairs = factors.merged(batch, items.at(slice(0, total - 1, 2)), items.at(slice(1, total, 2)))
        inner = _merged_ranges(batch, pairs, lows[is_new], highs[is_new])
        inner = factors.joined([padded.at(slice(total, total + 1)), inner])
        parts.append(inner.taken(batch.beside(np.cumsum(is_new) * (lows < highs))))
    return factors.merged(batch, *parts)
