"""Every setting, export and parameter that the latest release offered is still there."""

import inspect
from functools import reduce
from pathlib import Path

import pytest

import nhpp_dask
from nhpp_dask.settings.jobs import COMMANDS

LINES = Path(__file__).with_name("names_of_0.4.txt").read_text().splitlines()


@pytest.mark.parametrize(("owner", "names"), [line.split(":") for line in LINES], ids=lambda text: text[:30])
def test_the_names_of_the_latest_release_are_kept(owner, names):
    if owner in COMMANDS:
        offered = COMMANDS[owner].model_fields
    else:
        item = reduce(getattr, owner.split("."), nhpp_dask)
        offered = inspect.signature(item).parameters if names.strip() else ()
    assert set(names.split()) <= set(offered)
