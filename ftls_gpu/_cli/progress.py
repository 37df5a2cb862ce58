"""Progress, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def steps(title: str) -> Iterator[Callable[[str, float], None]]:
    """Gives a function to tell what is going on, and the part that is done. With no terminal, one line is written."""
    if not sys.stderr.isatty():
        print(f"ftls: measuring {title}", file=sys.stderr, flush=True)
    layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    with tqdm(desc=title, total=1.0, bar_format=layout, leave=False, disable=None) as bar:

        def tell(doing: str, done: float) -> None:
            bar.n = done
            bar.set_postfix_str(doing)

        yield tell
