"""Dates and times in text."""

import numpy as np
import pandas as pd
import pyarrow
import pytest

from ftls_gpu._files import dates

TIMES = pd.to_datetime(["1999-01-02 00:05", "2024-01-13 12:00", "2024-12-01 23:30"])


@pytest.mark.parametrize(
    "day",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%a, %B %d, %Y"],
)
@pytest.mark.parametrize("clock", ["", " %H:%M", "T%H:%M:%S.%f", " %I:%M:%S %p"])
def test_spellings(day, clock):
    found = dates.parse(pyarrow.array(list(TIMES.strftime(day + clock))))
    assert list(found.values) == list(TIMES if clock else TIMES.normalize())
    assert not found.in_utc


@pytest.mark.parametrize("last", ["2024-03-31T03:00+02:00", "2024-03-31 01:00:00 UTC", "30 Mar 2024 21:30 -0330"])
def test_zones(last):
    found = dates.parse(pyarrow.array(["2024-03-31T00:00Z", last]))
    assert found.in_utc
    assert list(found.values) == [np.datetime64("2024-03-31T00"), np.datetime64("2024-03-31T01")]


@pytest.mark.parametrize(
    ("cells", "place", "cause"),
    [
        (["01/01/2024", "01/02/2024"], 1, "day first or the month first"),
        (["13/01/24", "14/01/24"], 0, "day first or the year first"),
        (["13/01/2024", "01/14/2024"], 1, "an earlier date has the day first"),
        (["2024-01-01", "2024-02-30"], 1, "not a date"),
        (["2024-01-01 10:00", "2024-01-01 25:00"], 1, "no such hour"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], 1, "has a time zone"),
        (["10:00", "2024-01-01"], 1, "not a time of day"),
    ],
)
def test_refusals(cells, place, cause):
    with pytest.raises(dates.CellError, match=cause) as caught:
        dates.parse(pyarrow.array(cells))
    assert caught.value.place == place
