"""The compiled loop over windows of any kind.

Each lane takes a *run* of consecutive windows, all of which begin before the run's first window has ended. Window t of
a run is then a suffix of that first window, merged with a prefix of the t rows after it. Suffixes grow backwards, so
they are stored: a checkpoint for each tile of the run, and all of them within the current tile.
"""

from typing import NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import ZERO, entry, inlined, scalar

from . import summaries
from .loops import Work, add_spans, set_aside
from .memory import AddressTable, load, store
from .packs import WIDTH, any_of, get
from .solving import STATUS, UNDECIDED, FitSpec, solve


class Edges(NamedTuple):
    """The fields of `Windows`. Without ``begins``, that array is empty."""

    length: int
    skipped: int
    begins: Array


class Runs(NamedTuple):
    #: The first window of each run, and how many it has. The longest come first, so that few lanes idle.
    firsts: Array
    lengths: Array
    checkpoints: Array
    suffixes: Array


@inlined
def _begin(edges: Edges, window: int) -> int:
    return int(edges.begins[window] if edges.begins.size else max(window + edges.skipped + 1 - edges.length, 0))


def runs_of(edges: Edges, part: range, longest: int) -> Array:
    """The first window of each run in this part, and then the part's end."""
    firsts = np.full(1 + _cut_into_runs(edges, part.start, part.stop, longest, np.zeros(0, np.int64)), part.stop)
    _cut_into_runs(edges, part.start, part.stop, longest, firsts)
    return firsts


@entry
def _cut_into_runs(edges: Edges, start: int, stop: int, longest: int, firsts: Array) -> int:
    """Count the runs, and write the first window of each to ``firsts`` unless that is empty."""
    count, first = ZERO, start
    for window in range(start, stop):
        if window == start or window - first == longest or _begin(edges, window) > first + edges.skipped + 1:
            if firsts.size:
                firsts[count] = window
            count, first = count + 1, window
    return int(count)


@scalar
def _between(edges: Edges, runs: Runs, pack: int, early: int, late: int, spans: Array) -> int:
    """Set each lane's span to the rows that leave between two windows of its run. Returns the most that any has.

    Past the end of a run, all of its first window has left.
    """
    most = ZERO
    for lane in range(WIDTH):
        run = min(pack * WIDTH + lane, runs.firsts.size - 1)
        first, length = runs.firsts[run], runs.lengths[run]
        low = _begin(edges, first + early) if early < length else first + edges.skipped + 1
        high = _begin(edges, first + late) if late < length else first + edges.skipped + 1
        spans[lane, 0], spans[lane, 1], spans[lane, 2], most = 0, low, high, max(most, high - low)
    return int(most)


@scalar
def _find_suffixes(
    table: AddressTable, spec: FitSpec, work: Work, edges: Edges, runs: Runs, pack: int, top: int, size: int
) -> None:
    height, longest = work.rows.shape[0], runs.lengths[pack * WIDTH]
    for tile in range((longest - 1) // height if top == 0 else -1, -1, -1):
        # A checkpoint is the suffix of the last window of its tile.
        last = min((tile + 1) * height, longest) - 1
        if last == longest - 1:
            summaries.clear(runs.checkpoints[tile])
        else:
            summaries.copy(runs.checkpoints[tile + 1], runs.checkpoints[tile])
        most = _between(
            edges, runs, pack, last, longest if last == longest - 1 else min(last + height, longest - 1), work.spans
        )
        add_spans(table, spec, work, ZERO, most, runs.checkpoints[tile])
    summaries.copy(runs.checkpoints[top // height], runs.suffixes[size - 1])
    # Where one row leaves with each window, those of the whole tile are loaded at once.
    _between(edges, runs, pack, top, top + size - 1, work.spans)
    is_steady = edges.begins.size == 0
    for lane in range(WIDTH):
        is_steady = is_steady and work.spans[lane, 2] - work.spans[lane, 1] == size - 1
        is_steady = is_steady and top + size <= runs.lengths[min(pack * WIDTH + lane, runs.firsts.size - 1)]
    if is_steady:
        load(table, work.spans, ZERO, size - 1, work.tile, work.rows)
    for t in range(size - 2, -1, -1):
        summaries.copy(runs.suffixes[t + 1], runs.suffixes[t])
        if is_steady:
            summaries.add_rows(runs.suffixes[t], work.tile, t, t + 1, spec.scales, spec.intercept)
        else:
            most = _between(edges, runs, pack, top + t, top + t + 1, work.spans)
            add_spans(table, spec, work, ZERO, most, runs.suffixes[t])


@entry
def solve_runs(
    table: AddressTable, spec: FitSpec, targets: Array, work: Work, edges: Edges, runs: Runs, step: int
) -> tuple[int, int]:
    """Solve windows, as `loops.separate` solves other fits. In one step, each lane solves a tile from its own run."""
    height, tiles, count = work.rows.shape[0], runs.checkpoints.shape[0], runs.firsts.size
    scales, intercept, prefix, waiting = spec.scales, spec.intercept, work.summary, ZERO
    while step // tiles * WIDTH < count and waiting + WIDTH * height <= work.undecided_places.size:
        pack, top = step // tiles, step % tiles * height
        size = min(height, runs.lengths[pack * WIDTH] - top)
        if size <= 0:
            step = (pack + 1) * tiles
            continue
        if top == 0:
            summaries.clear(prefix)
        _find_suffixes(table, spec, work, edges, runs, pack, top, size)
        for lane in range(WIDTH):
            run = min(pack * WIDTH + lane, count - 1)
            work.places[lane] = runs.firsts[run] + top
            work.counts[lane] = min(size, runs.lengths[run] - top) if pack * WIDTH + lane < count else 0
            work.spans[lane, 1], work.spans[lane, 2] = work.places[lane] + edges.skipped + 1, table.height
        load(table, work.spans, ZERO, size, work.tile, work.rows)
        for t in range(size):
            summaries.merge(runs.suffixes[t], prefix, work.triangle, scales, intercept)
            solve(runs.suffixes[t], spec, work.columns, work.vectors, work.out[t])
            if any_of(get(work.out[t], STATUS, 0) == UNDECIDED):
                waiting = set_aside(runs.suffixes[t], work, t, waiting)
            summaries.add_rows(prefix, work.tile, t, t + 1, scales, intercept)
        store(targets, work.out, work.places, work.counts)
        step += 1
    return step, waiting
