import re
from pathlib import Path

import numpy as np
import pytest

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def test_the_example_does_what_its_comments_say():
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], names)
    exact, rough = names["exact"], names["rough"]
    np.testing.assert_allclose(exact.x, [1, 2, 3], atol=0.02)
    assert np.linalg.lstsq(names["A"], names["b"])[0][2] < 2.5
    assert exact.cost * (1 - 1e-12) <= rough.cost <= 1.1 * exact.cost


@pytest.mark.parametrize(("page", "x"), [("models", [2]), ("odr", [2]), ("outliers", [2]), ("dask", [1] * 10)])
def test_the_examples_in_the_manual_run(page, x):
    names = {}
    text = (Path(__file__).parents[1] / "docs" / f"{page}.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    np.testing.assert_allclose(names["fit"].x, x, atol=0.1)
