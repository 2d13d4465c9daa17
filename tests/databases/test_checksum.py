"""The checksum of fetched rows is the one that PostgreSQL itself gives for them."""

import datetime as dt

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nhpp_dask.databases import postgresql_checksum
from nhpp_dask.events.database.relation import Relation
from nhpp_dask.events.files.columns import Wanted
from nhpp_dask.secrets import parted
from tests import postgres
from tests.databases.stores import Store

TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=30)
TIMES = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1))
VALUES = {
    "text": TEXT,
    "char(40)": TEXT,
    "bigint": st.integers(-(2**63), 2**63 - 1),
    "smallint": st.integers(-(2**15), 2**15 - 1),
    "float8": st.floats(-1e9, 1e9, allow_subnormal=False),
    "real": st.floats(-1e9, 1e9, width=32, allow_subnormal=False),
    "numeric(12, 2)": st.decimals(-(10**6), 10**6, places=2),
    "money": st.decimals(-(10**6), 10**6, places=2),
    "timestamp": TIMES,
    "timestamptz": TIMES,
    "date": TIMES,
    "time": st.times(),
    "boolean": st.booleans(),
    "uuid": st.uuids(),
}


@pytest.fixture(scope="module")
def scratch(server):
    return Store(postgres.new_database(server))


def both_checksums(store, kinds, rows):
    store.execute("DROP TABLE IF EXISTS spelt")
    spelt = [[None if value is None else str(value) for value in row] for row in rows]
    store.load(pd.DataFrame(spelt, columns=[f"c{n}" for n in range(len(kinds))], dtype="string[python]"), "spelt")
    query = f"SELECT {', '.join(f'CAST(c{n} AS {kind}) AS c{n}' for n, kind in enumerate(kinds))} FROM spelt"
    relation = Relation.of(parted(store.url), None, query)
    columns = relation.columns(Wanted([], everything=True))
    selected = list(columns.values())
    assert all(map(postgresql_checksum.can_be_reproduced, selected))
    statement = [f"SELECT {postgresql_checksum.as_sql(selected)} FROM {relation.source}"]
    ((theirs,),) = relation.database.ask(lambda connection: connection.rows(statement))
    (batch,) = relation.batches(columns, [])
    return int(theirs), sum(postgresql_checksum.of_batch(selected, part) for part in (batch[:1], batch[1:]))


@settings(max_examples=12)
@given(st.data())
def test_every_type_in_any_order(scratch, data):
    kinds = data.draw(st.permutations(list(VALUES)))[: data.draw(st.sampled_from([len(VALUES), 3, 1]))]
    rows = st.tuples(*(VALUES[kind] | st.none() for kind in kinds))
    theirs, ours = both_checksums(scratch, kinds, data.draw(st.lists(rows, min_size=2, max_size=6)))
    assert ours == theirs


def test_text_of_every_length(scratch):
    theirs, ours = both_checksums(scratch, ["text"], [["é" + "abcdefghij"[n % 10] * n] for n in range(40)])
    assert ours == theirs
