from functools import partial

from tests.nightly.changing_events import Table, check_nights_in_any_order


def test_each_nights_sums_are_those_of_a_fresh_reading(monkeypatch, store):
    check_nights_in_any_order(monkeypatch, partial(Table, store), {"mark": "channel", "value": "amount"}, stories=2)
