"""The docstrings and the API page are true to the code."""

import doctest
import inspect

import numpy as np
import pytest

import nhpp_dask
from tests.api.reference import ESTIMATORS, PAGE, PUBLIC, entries, methods, page, sections

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_page_is_up_to_date_and_has_every_name():
    assert PAGE.read_text("utf-8") == page(), "run python -m tests.api.reference"
    assert all(f"`{name}`" in page() for name in nhpp_dask.__all__)


@pytest.mark.parametrize("item", [*PUBLIC, *methods(ESTIMATORS[0]), *methods(ESTIMATORS[1])], ids=lambda f: f.__name__)
def test_every_parameter_is_documented_with_its_default(item):
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    documented = entries(sections(item)["Parameters"])
    assert [name.lstrip("*") for name, _, _ in documented] == [p.name for p in parameters]
    for parameter, (_, kind, _) in zip(parameters, documented, strict=True):
        if parameter.default is None:
            assert kind.endswith(("optional", "ignored"))
        elif parameter.default is not parameter.empty:
            assert kind.endswith(f"default {parameter.default!r}".replace("'", '"'))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_attribute_is_documented(estimator):
    model = estimator(window=(0, 9)).fit([np.arange(3.0), np.arange(5.0, 9)], [0, 1])
    fitted = {name for name in dir(model) if name.endswith("_") and not name.startswith("_")}
    assert {name for name, _, _ in entries(sections(estimator)["Attributes"])} == fitted


@pytest.mark.parametrize("item", PUBLIC, ids=lambda f: f.__name__)
def test_the_example_gives_what_it_shows(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(sections(item)["Examples"], {}, item.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
