"""The compiled loop over fits that have rows of their own.

Like that over `windows`, it takes *steps* until it is done, or until the undecided fits might overflow their buffer. It
returns the next step and the number of those fits, so that the caller can solve them and resume.
"""

from typing import NamedTuple

from ftls_gpu._common.matrices import Array
from ftls_gpu._process.compiler import ZERO, entry, scalar

from . import summaries
from .memory import AddressTable, load, store
from .packs import WIDTH
from .solving import STATUS, UNDECIDED, FitSpec, solve


class Work(NamedTuple):
    """One thread's scratch."""

    #: A row for each lane: its fit, and the begin and end of that fit's rows.
    spans: Array
    #: For each lane, where its results go, and how many there are.
    places: Array
    counts: Array
    rows: Array
    tile: Array
    triangle: Array
    summary: Array
    columns: Array
    vectors: Array
    out: Array
    undecided_places: Array
    undecided: Array


@scalar
def add_spans(table: AddressTable, spec: FitSpec, work: Work, first: int, last: int, summary: Array) -> None:
    for top in range(first, last, work.rows.shape[0]):
        height = min(work.rows.shape[0], last - top)
        load(table, work.spans, top, height, work.tile, work.rows)
        summaries.add_rows(summary, work.tile, ZERO, height, spec.scales, spec.intercept)


@scalar
def set_aside(summary: Array, work: Work, t: int, waiting: int) -> int:
    """Append the summaries of the undecided fits in ``work.out[t]`` to the ``waiting`` ones. Returns the new count."""
    for lane in range(WIDTH):
        if t < work.counts[lane] and work.out[t, STATUS, 0, lane] == UNDECIDED:
            work.undecided_places[waiting] = work.places[lane] + t
            for i in range(summary.shape[0]):
                for j in range(summary.shape[1]):
                    work.undecided[waiting, i, j] = summary[i, j, lane]
            waiting += 1
    return waiting


@entry
def separate(
    table: AddressTable, spec: FitSpec, targets: Array, work: Work, spans: Array, step: int
) -> tuple[int, int]:
    """Solve fits that have rows of their own, a pack of fits a step.

    Each row of ``spans`` holds a fit's index, the begin and end of its rows, and the place of its results.
    """
    waiting = ZERO
    while step * WIDTH < spans.shape[0] and waiting + WIDTH <= work.undecided_places.size:
        lanes, height = min(WIDTH, spans.shape[0] - step * WIDTH), ZERO
        for lane in range(WIDTH):
            span = spans[step * WIDTH + min(lane, lanes - 1)]
            work.spans[lane, 0], work.spans[lane, 1], work.spans[lane, 2] = span[0], span[1], span[2]
            work.places[lane], work.counts[lane], height = span[3], lane < lanes, max(height, span[2] - span[1])
        summaries.clear(work.summary)
        add_spans(table, spec, work, ZERO, height, work.summary)
        solve(work.summary, spec, work.columns, work.vectors, work.out[0])
        store(targets, work.out, work.places, work.counts)
        waiting, step = set_aside(work.summary, work, ZERO, waiting), step + 1
    return step, waiting
