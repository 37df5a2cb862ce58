"""Types of flags, and the library's options spelled as flags."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, get_args


def with_flags(text: str) -> str:
    """Rewrite the options in a message of the library as the command's flags."""
    text = text.replace("weights='proportional'", "--proportional").replace("pass a rank of", "pass a --rank of")
    text = text.replace("intrinsic_scatter=True", "--intrinsic-scatter")
    text = re.sub(r"(?<=or a larger )threshold|(?<=\d; give a larger )one$", "--threshold", text)
    text = re.sub(r"noise_std for each entry|(?<=its own errors with )noise_std", "--noise-columns", text)
    choices = r"\b(uncertainty|method|nongeneric)=('[\w-]+'(?: or '[\w-]+')*)"
    return re.sub(choices, lambda found: f"--{found[1]} " + found[2].replace("'", ""), text)


def choices_of(function: Callable[..., Any], option: str) -> tuple[str, ...]:
    """The words that an option of a public function may be, from its annotation."""
    return get_args(function.__annotations__[option])


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to 2**63 - 1, not {text!r}")
        return int(text)

    return parse


def real(least: float, *, inclusive: bool = True) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not least <= number < math.inf or (number == least and not inclusive):
            limit = f"{'of at least' if inclusive else 'greater than'} {least:g}"
            raise argparse.ArgumentTypeError(f"must be a finite number {limit}, not {text!r}")
        return number

    return parse
