import warnings

import pytest


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A folder to work in, where a run's warnings are left in its summary."""
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore", UserWarning)
