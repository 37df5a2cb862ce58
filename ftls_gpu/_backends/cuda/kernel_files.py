"""The kernels' source, and how it is compiled."""

from pathlib import Path

# No fast math: NaN and infinity must survive, as they are how bad input is found.
OPTIONS = ("--std=c++17",)

_PACKAGE = Path(__file__).parents[2]
#: A wheel has the kernels inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"


def source(name: str) -> str:
    """A file's kernels after the shared header. CuPy's cache would not notice a change in an included file."""
    header, kernels = ((FOLDER / file).read_text(encoding="ascii") for file in ("common.cuh", f"{name}.cu"))
    return f'{header}#line 1 "{name}.cu"\n{kernels}'
