"""One grammar of amounts."""

from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, run_job
from nhpp_dask.events.money import are_one_unit, read_written

UNITS = ["{}", "${}", "{} €", "R$ {}", "{} TRY", "kr. {}", "{}\xa0zł", "₹{}", "{}円"]
NEGATIVES = ["-{}", "({})", "{}-", "'-{}", "−{}"]


@given(
    cents=st.integers(-(10**10), 10**10),
    unit=st.sampled_from(UNITS),
    negative=st.sampled_from(NEGATIVES),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
    sign_inside=st.booleans(),
)
def test_an_amount_reads_back_however_it_is_written(cents, unit, negative, marks, sign_inside):
    digits = f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks))
    sign = negative if cents < 0 else "{}"
    text = unit.format(sign.format(digits)) if sign_inside else sign.format(unit.format(digits))
    written = read_written(pa.array([text, unit.format(1), None]), None)
    assert written.numbers[0] == cents / 100
    assert written.units[0] == written.units[1]


@pytest.mark.parametrize(
    ("text", "number"),
    [(" $-   ", 0), ("12,-", 12), ("12,- €", 12), ("1e3", 1000), (".5", 0.5), ("soon", np.nan), ("1-2", np.nan)],
)
def test_odd_spellings(text, number):
    np.testing.assert_array_equal(read_written(pa.array([text, "$1"]), None).numbers[0], number)


def test_only_a_currency_may_be_left_off():
    assert [are_one_unit(units) for units in (["", "€"], ["KG"], ["", "CR"], ["$", "€"])] == [True, True, False, False]


def total(path, **options):
    found = run_job("cluster", path, id="shop", time="t", value="paid", k=1, period=24, **options)
    return found.summary["value"]["total"]


@pytest.mark.parametrize("other", [2, "2,00"])
def test_a_workbooks_numbers_have_no_marks_to_misread(other):
    book = openpyxl.Workbook()
    for row in (["shop", "t", "paid"], [1, 9.5, 5.734], [1, 11.5, other]):
        book.active.append(row)
    book.save("a.xlsx")
    assert total("a.xlsx", decimal="comma") == pytest.approx(7.734)


def test_a_number_that_spills_into_a_blank_column_is_refused_and_a_spare_delimiter_is_not():
    Path("a.csv").write_text("shop,t,paid,note\n1,9.5,20.00,\n1,10.5,1,420.09,\n")
    with pytest.raises(InputError, match="line 3 has 5 fields"):
        total("a.csv")
    Path("a.csv").write_text("shop,t,paid,note\n1,9.5,20.00,\n1,10,420.09,,\n")
    assert total("a.csv") == 440.09
