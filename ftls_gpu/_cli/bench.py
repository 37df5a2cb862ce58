"""Time tls and ftls on this machine, beside what one would write without them."""

import argparse
import dataclasses
import importlib.util
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ftls_gpu._bench import checks, meters, peers, plot, problems, runner, sizes, tables
from ftls_gpu._bench.arena import Settings
from ftls_gpu._bench.figures import ROWS
from ftls_gpu._bench.problems import Case, Given, Recipe
from ftls_gpu._common.matrices import dense
from ftls_gpu._files import progress, streaming
from ftls_gpu._process import compiling

from . import dataset
from .arguments import real, whole
from .placement import Placement

_DEFAULT_ROWS = 250_000
_SHAPE_FLAGS = ("columns", "responses", "per_row", "condition")
_STYLE_FLAGS = ("noise", "dtype", "order")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    dataset.add_arguments(parser, optional=True)
    planted = parser.add_argument_group("planted problems", "by default, a dense and a sparse one")
    planted.add_argument("--full", action="store_true", help="the seven shapes of the documentation; needs 12 GB")
    planted.add_argument("--rows", type=whole(1), help=f"m (default: {_DEFAULT_ROWS}; the sparse default has 4 m)")
    planted.add_argument("--columns", type=whole(1), help="n, the columns of A (default: 100)")
    planted.add_argument("--responses", type=whole(1), help="d, the columns of B (default: 1)")
    planted.add_argument("--per-row", type=whole(1), metavar="COUNT", help="make A sparse, with so many nonzeros a row")
    planted.add_argument("--condition", type=real(1), help="of A (default: 1)")
    planted.add_argument("--noise", type=real(0), help="over the weakest direction of A (default: 0.1)")
    planted.add_argument("--dtype", choices=("float64", "float32"), help="(default: float64)")
    planted.add_argument("--order", choices=("C", "F"), help="of dense data in memory (default: C)")

    run = parser.add_argument_group("the run")
    run.add_argument("--eps", type=real(0, inclusive=False), default=0.1, help="of ftls (default: 0.1)")
    run.add_argument("--rounds", type=whole(1), default=5, help="timed calls of each; fewer if slow (default: 5)")
    run.add_argument(
        "--time-limit", type=real(0, inclusive=False), default=30.0, metavar="SECONDS", help="of a call (default: 30)"
    )
    run.add_argument("--peers", type=_peers, default=tuple(peers.KEYS), help=f"some of {','.join(peers.KEYS)}")
    run.add_argument("--methods", action="store_true", help="also time each named method of tls and ftls")
    run.add_argument(
        "--check", action="append", choices=checks.ALL, help="instead, run a set of smaller measurements; may repeat"
    )
    run.add_argument("--output", default="ftls-bench", metavar="NAME", help="write NAME.json and NAME.png")


def run(options: argparse.Namespace) -> int:
    if options.check:
        return _run_checks(options)
    on_gpu = Placement.chosen(options.device).on_gpu
    settings = Settings(on_gpu, options.eps, options.rounds, options.time_limit, options.peers, options.methods)
    json_path, plot_path = _output(options, ".json"), _output(options, ".png")
    cases, timed = _cases(options), not (on_gpu and meters.is_emulated())
    json_path.touch()  # A folder that is missing or locked shows now, and not after the run.
    report = meters.environment(on_gpu)
    report.update(settings=dataclasses.asdict(settings), timed=timed, problems=[])
    print(tables.machine(report) + "\nThis GPU is emulated, so only the answers are shown." * (not timed), flush=True)
    for case in cases:
        with progress.steps(case.title) as tell:
            record = runner.measure(case, settings, tell)
        report["problems"].append(record if timed else runner.without_times(record))
        print("\n" + tables.problem(report["problems"][-1]), flush=True)
        finite = json.loads(json.dumps(report), parse_constant=lambda _: None)  # JSON has no infinity or NaN.
        json_path.write_text(json.dumps(finite, indent=1) + "\n")

    written, succeeded = [json_path], [record["status"] == "ok" for record in report["problems"]]
    if timed and any(succeeded):
        if importlib.util.find_spec("matplotlib"):
            plot.save(report, plot_path)
            written.append(plot_path)
        else:
            warnings.warn("there is no plot without matplotlib; in a clone, pip install '.[bench]'", stacklevel=1)
    print("\nWrote", " and ".join(map(str, written)))
    return int(not all(succeeded))


def _run_checks(options: argparse.Namespace) -> int:
    if "gradients" in options.check and not importlib.util.find_spec("torch"):
        raise ValueError("--check gradients needs PyTorch; pip install torch")
    if "dask" in options.check and not importlib.util.find_spec("distributed"):
        raise ValueError(f"--check dask needs {streaming.INSTALL_HINT}")
    if options.device == "cuda" or any(
        getattr(options, name) for name in ("file", "full", *_SHAPE_FLAGS, *_STYLE_FLAGS)
    ):
        raise ValueError("--check runs on the CPU with problems of its own, and takes only --rows and --rounds")
    if (rows := options.rows or ROWS) < 1000:
        raise ValueError("--check needs --rows of at least 1000")
    report, path = meters.environment(on_gpu=False), _output(options, ".json")
    path.touch()
    print(tables.machine(report), end="\n\n", flush=True)
    figures = []
    for name in options.check:
        values = []
        with compiling.at_once():
            for figure in checks.ALL[name](rows, options.rounds):
                print(f"{figure.value:8.3g} {figure.unit:<3} {figure.name}", flush=True)
                figures.append(figure._asdict())
                values.append(figure.value)
        if name == "sweep" and importlib.util.find_spec("matplotlib"):
            plot.save_map(report, dict(zip(sizes.sweep_recipes(rows), values, strict=True)), _output(options, ".png"))
    path.write_text(json.dumps(report | {"checks": figures}, indent=1) + "\n")
    print("\nWrote", path)
    return 0


def _output(options: argparse.Namespace, suffix: str) -> Path:
    return Path(options.output.removesuffix(".json").removesuffix(".png") + suffix)


def _peers(text: str) -> tuple[str, ...]:
    words = tuple(word.strip() for word in text.split(",") if word.strip())
    if unknown := set(words).difference(peers.KEYS):
        raise argparse.ArgumentTypeError(f"there is no peer {min(unknown)!r}; choose from {','.join(peers.KEYS)}")
    return words


def _cases(options: argparse.Namespace) -> Sequence[Case]:
    def given(names: Sequence[str]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(options, name)) is not None}

    shape, style = given(("rows", *_SHAPE_FLAGS)), given(_STYLE_FLAGS)
    if options.file is not None:
        if shape or style or options.full:
            raise ValueError(
                f"--{next(iter(shape | style), 'full').replace('_', '-')} is for planted problems, not a file"
            )
        data = dataset.read(options)
        return [Given(Path(options.file).name, data.A, dense(data.B))]
    if options.full and shape:
        raise ValueError(f"--full has its own shapes, so leave out --{next(iter(shape)).replace('_', '-')}")
    if given(_SHAPE_FLAGS):
        recipes: Sequence[Recipe] = [dataclasses.replace(Recipe(_DEFAULT_ROWS, 100), **shape)]
    else:
        recipes = problems.FULL_SUITE if options.full else problems.quick_suite(options.rows or _DEFAULT_ROWS)
    for recipe in recipes:
        if recipe.rows <= recipe.columns:
            raise ValueError(f"--rows must be more than the {recipe.columns} columns of A")
        if (recipe.per_row or 0) > recipe.columns:
            raise ValueError(f"--per-row must be at most the {recipe.columns} columns of A")
    return [dataclasses.replace(recipe, **style) for recipe in recipes]
