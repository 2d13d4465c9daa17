"""A CSV large enough for several tasks gives what one task would."""

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError
from nhpp_dask.events.files.text_files import Stretch
from tests.helpers import assert_same, reduced

ROWS = 90_000


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2025-01-06") + pd.to_timedelta(rng.integers(0, 7 * 86400, ROWS), "s")
    return pd.DataFrame({"store": rng.choice(["007", "7", "Zürich", "a,b"], ROWS), "ts": times, "note": "x" * 20})


@pytest.fixture
def stretches(monkeypatch):
    made, original = [], Stretch.__init__
    monkeypatch.setattr(Stretch, "__init__", lambda *arguments: made.append(1) or original(*arguments))
    return made


@pytest.mark.parametrize(
    "options",
    [{}, {"sep": ";", "encoding": "utf-8-sig", "lineterminator": "\r\n"}, {"quoting": 1}, {"encoding": "cp1252"}],
)
def test_it_is_cut_and_no_row_is_lost_or_doubled(tmp_path, rows, stretches, options):
    rows.to_csv(tmp_path / "a.csv", index=False, **options)
    assert_same(reduced(tmp_path / "a.csv", encoding=options.get("encoding")), reduced(rows))
    assert len(stretches) >= 3


@pytest.mark.parametrize(
    ("name", "options"), [("a.csv.gz", {}), ("a.csv", {"encoding": "utf-16"}), ("a.csv", {"lineterminator": "\r"})]
)
def test_what_cannot_be_cut_is_read_once(tmp_path, rows, name, options):
    rows.to_csv(tmp_path / name, index=False, **options)
    assert_same(reduced(tmp_path / name, encoding=options.get("encoding")), reduced(rows))


@pytest.mark.parametrize("lines", [1, 40_000])
@pytest.mark.parametrize("row", [0, ROWS // 2, ROWS - 1])
def test_lines_inside_quotes_are_not_rows(tmp_path, rows, row, lines):
    """The longer note holds whole stretches, in which every line looks like a row."""
    quoted = rows.copy()
    quoted.loc[row, "note"] = "see\n" + "7,2025-01-07 10:00:00,something that looks like a row\n" * lines
    quoted.to_csv(tmp_path / "a.csv", index=False)
    assert_same(reduced(tmp_path / "a.csv"), reduced(rows))


def test_an_error_late_in_the_file_gives_its_row(tmp_path, rows):
    broken = rows.astype({"ts": str})
    broken.loc[80_000, "ts"] = "soon"
    broken.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"row 80,?001 \(line 80,?002\)"):
        reduced(tmp_path / "a.csv")
