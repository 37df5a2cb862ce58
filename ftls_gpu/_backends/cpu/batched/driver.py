"""Sharing a batch out among threads, and handing the fits that the loops leave undecided to the general solver."""

import math
import threading
from collections.abc import Callable

import numpy as np

from ftls_gpu._common.matrices import Array
from ftls_gpu._numerics import stored_rounding
from ftls_gpu._passes.batched.batch import Batch, Results
from ftls_gpu._passes.batched.factors import Factors, Solve, block_entries, merged
from ftls_gpu._passes.batched.layouts import Groups, Stack, Windows
from ftls_gpu._process import threads

from . import loops, memory, packs, solving, windows
from .packs import WIDTH

# A tile of up to this many packs stays in the level-1 cache.
_TILE_PACKS, _FEWEST_TILE_ROWS = 192, 16
# The fits of one call of a loop: enough to hide Python's overhead, and few enough to share out evenly.
_FITS_A_TASK, _TASKS_A_THREAD = 8192, 4
_WINDOWS_A_TASK, _PACKS_A_TASK = 2**15, 16
# A fit is *long* if it has more than this many rows and this share of all rows. Its pieces then fill the lanes.
_LONG_ROWS, _LONG_SHARE, _PIECES = 2048, 1 / 64, 4 * WIDTH


def takes(batch: Batch) -> bool:
    operands = [*batch.parts, batch.model.weights, batch.order]
    return all(operand is None or memory.is_readable(operand) for operand in operands)


def solve(batch: Batch, general: Solve) -> Results:
    job = _Job(batch, general)
    if isinstance(batch.layout, Windows):
        job.windows(batch.layout)
    else:
        job.separate()
    return job.results


class _Job:
    def __init__(self, batch: Batch, general: Solve) -> None:
        self.batch, self.general, self.results = batch, general, batch.empty_results()
        self.threads, self._local = threads.thread_limit(), threading.local()
        model = batch.model
        only_reduce = batch.d > 1 or not model.std[-1] or batch.unmixing is not None
        self.order = np.arange(batch.k) if only_reduce else np.argsort(model.std > 0, kind="stable")
        scales, roundoff = model.scales(batch.k)[self.order], batch.precision.roundoff
        stored = float(stored_rounding.roundoffs(batch.parts).max())
        rules = model.intercept, model.exact, batch.fewest_rows, model.absolute
        self.spec = solving.FitSpec(not batch.d, bool(only_reduce), *rules, roundoff, stored, scales, 1 / scales)
        self.table, self.targets = _address_table(batch, self.order), self._targets()

    def separate(self) -> None:
        sizes, count = self.batch.sizes, self.batch.count
        longest = max(_LONG_ROWS, _LONG_SHARE * int(sizes.sum()))

        def task(part: range) -> Array:
            """Solve the short fits of this part, and return the indices of the long ones."""
            fits, own = np.arange(part.start, part.stop), sizes[part.start : part.stop]
            if isinstance(self.batch.layout, Groups):  # Fits of like size share a pack, so that few lanes idle.
                fits, own = fits[np.argsort(own)], np.sort(own)
            short = np.searchsorted(own, longest, side="right")
            self._run_spans(self._spans(fits[:short]), self.spec, self.targets, self._decide)
            return fits[short:].copy()

        tasks = max(math.ceil(count / _FITS_A_TASK), min(_TASKS_A_THREAD * self.threads, math.ceil(count / WIDTH)))
        long = np.concatenate(threads.in_order(task, threads.ranges(count, tasks), self.threads))
        if long.size:
            self._long(long)

    def windows(self, layout: Windows) -> None:
        count, k = self.batch.count, self.batch.k
        # A task should fill many packs with whole runs. Long windows make that impossible, and their runs are cut.
        size = min(max(_WINDOWS_A_TASK, _PACKS_A_TASK * WIDTH * layout.length), math.ceil(count / self.threads))
        parts = threads.ranges(count, self.threads * math.ceil(count / (size * self.threads)))
        size = max(map(len, parts))
        longest = math.ceil(size / (WIDTH * math.ceil(size / (WIDTH * layout.length))))
        height = min(max(self._tile_rows() // 2, math.isqrt(longest // 3)), longest)
        tiles, begins = math.ceil(longest / height), np.zeros(0, np.int64) if layout.begins is None else layout.begins
        edges = windows.Edges(layout.length, layout.skipped, np.ascontiguousarray(begins, np.int64))

        def task(part: range) -> None:
            firsts, work = windows.runs_of(edges, part, longest), self._work(height, height)
            by_length = np.argsort(-(lengths := np.diff(firsts)), kind="stable")
            stored = packs.matrix(tiles, k + 2, k + 2), packs.matrix(height, k + 2, k + 2)
            runs, step = windows.Runs(firsts[by_length], lengths[by_length], *stored), 0
            while step < tiles * math.ceil(len(lengths) / WIDTH):
                step, waiting = windows.solve_runs(self.table, self.spec, self.targets, work, edges, runs, step)
                self._hand_over(work, waiting, self._decide)

        threads.in_order(task, parts, self.threads)

    def _long(self, fits: Array) -> None:
        spans = np.repeat(self._spans(fits), _PIECES, axis=0)
        piece, begins, sizes = np.arange(len(spans)) % _PIECES, spans[:, 1].copy(), spans[:, 2] - spans[:, 1]
        spans[:, 1], spans[:, 2] = begins + sizes * piece // _PIECES, begins + sizes * (piece + 1) // _PIECES

        def task(part: range) -> list[Factors]:
            found: list[Factors] = []
            spec, own = self.spec._replace(only_reduce=True), spans[WIDTH * part.start : WIDTH * part.stop]
            self._run_spans(own, spec, self.targets[:0], lambda _, factors: found.append(factors))
            return found

        parts = threads.in_order(task, threads.ranges(len(spans) // WIDTH, 2 * self.threads), self.threads)
        pieces = Factors(*map(np.concatenate, zip(*(factors for part in parts for factors in part), strict=True)))
        while len(pieces.rows) > len(fits):
            pieces = merged(self.batch, pieces.at(slice(0, None, 2)), pieces.at(slice(1, None, 2)))
        self._decide(fits, pieces)

    def _spans(self, fits: Array) -> Array:
        spans = np.empty((len(fits), 4), np.int64)
        spans[:, 0] = spans[:, 3] = fits
        spans[:, 1], spans[:, 2] = self.batch.bounds(fits)
        return spans

    def _run_spans(
        self, spans: Array, spec: solving.FitSpec, targets: Array, take: Callable[[Array, Factors], None]
    ) -> None:
        work, step = self._work(self._tile_rows(), 1), 0
        while step * WIDTH < len(spans):
            step, waiting = loops.separate(self.table, spec, targets, work, spans, step)
            self._hand_over(work, waiting, take)

    def _hand_over(self, work: loops.Work, waiting: int, take: Callable[[Array, Factors], None]) -> None:
        """Pass the fits that the loop could not settle to ``take``, as R factors in the caller's order and units."""
        if not waiting:
            return
        found, back = work.undecided[:waiting], np.argsort(self.order)
        r = np.triu(found[:, :-1, :-1])
        with np.errstate(all="ignore"):
            r[:, :, 1:] = (r[:, :, 1:] * self.spec.errors)[:, :, back]
        factors = Factors(found[:, -1, 1:-1][:, back], r, found[:, -1, -1].astype(np.int64))
        take(work.undecided_places[:waiting], factors)

    def _decide(self, fits: Array, factors: Factors) -> None:
        with np.errstate(all="ignore"):
            for name, member in self.general(factors, fits).items():
                self.results[name][fits] = member

    def _tile_rows(self) -> int:
        return max(_TILE_PACKS // (self.batch.k + 1), _FEWEST_TILE_ROWS)

    def _work(self, height: int, fits_a_lane: int) -> loops.Work:
        """This thread's scratch, for tiles of ``height`` rows and steps that solve ``fits_a_lane`` fits a lane."""
        if not hasattr(self._local, "work"):
            k, size = self.batch.k, self.batch.k - self.spec.exact
            room = WIDTH * fits_a_lane + block_entries(self.batch) // (k + 2) ** 2
            self._local.work = loops.Work(
                spans=np.zeros((WIDTH, 3), np.int64),
                places=np.zeros(WIDTH, np.int64),
                counts=np.zeros(WIDTH, np.int64),
                rows=np.zeros((height, WIDTH), np.int64),
                tile=packs.matrix(k + 1, height),
                triangle=packs.matrix(k + 1, k + 1),
                summary=packs.matrix(k + 2, k + 2),
                columns=packs.matrix(size, 2 * size + 1),
                vectors=packs.matrix(k, k),
                out=packs.matrix(fits_a_lane, max(len(self.targets), solving.COST), 1),
                undecided_places=np.empty(room, np.int64),
                undecided=np.empty((room, k + 2, k + 2)),
            )
        work: loops.Work = self._local.work
        return work

    def _targets(self) -> Array:
        """A descriptor of each column of the results, in the order of the slots in `solving`."""
        results, k = self.results, self.batch.k
        columns = [results[name] for name in ("status", "rows", "cost")]
        if self.spec.only_reduce:
            columns = columns[:1]
        elif self.spec.is_plane:
            columns += [*results["centroid"].T, *results["spread"].T, *results["axes"].reshape(-1, k * k).T]
        else:
            columns += [results["rank"], results["residual_variance"]]
            columns += [results[name][:, 0] for name in ("intercept", "intercept_stderr")]
            columns += [results[name][:, place, 0] for name in ("x", "stderr") for place in self.order[:-1]]
        return np.array([memory.descriptor(column, 0) for column in columns], np.int64)


def _address_table(batch: Batch, order: Array) -> memory.AddressTable:
    layout = batch.layout
    shape = (layout.shape if isinstance(layout, Stack) else ()) or (batch.count,)
    columns = [part[..., j] for part in batch.parts for j in range(part.shape[-1])]
    columns = [None if batch.model.weights is None else batch.model.weights[..., 0], *(columns[j] for j in order)]
    described = np.array([memory.descriptor(column, len(shape)) for column in (batch.order, *columns)], np.int64)
    is_ragged = isinstance(layout, Windows) and layout.begins is not None
    return memory.AddressTable(
        described[1:], described[0], np.array(shape, np.int64), batch.height, batch.omits, is_ragged
    )
