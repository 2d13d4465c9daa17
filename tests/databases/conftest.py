import os
import warnings

import pytest

from tests import postgres
from tests.databases.stores import Store


@pytest.fixture(autouse=True)
def warnings_stay_in_the_summary():
    warnings.simplefilter("ignore", UserWarning)


@pytest.fixture(scope="session")
def server():
    if shared := os.environ.get(postgres.SHARED):
        yield shared
        return
    if not postgres.programs():
        pytest.skip("PostgreSQL's server is not installed (on Debian: apt-get install postgresql)")
    with postgres.started() as url:
        yield url


@pytest.fixture
def pg(server):
    return Store(postgres.new_database(server))


@pytest.fixture(params=["postgresql", "duckdb", "sqlite"])
def store(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "postgresql":
        return request.getfixturevalue("pg")
    return Store(f"{request.param}:///{tmp_path}/sales#1.db")
