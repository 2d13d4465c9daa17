"""What `predict` says of new events."""

import json
import shutil

import pytest

from nhpp_dask import run_job
from tests.comparing.shops import HALFWAY, OPTIONS, shops

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return run_job("cluster", shops(), period="day", end=HALFWAY, out=tmp_path_factory.mktemp("model"), **OPTIONS)


def predicted(fitted, events):
    return run_job("predict", events, model=fitted.folder)


def test_a_drift_of_the_whole_is_told_and_not_blamed_on_tills(fitted):
    events = shops(seed=1)
    run = predicted(fitted, events[~events.ts.dt.hour.between(7, 9) | (events.luck < 0.4)])
    (notice,) = (notice for notice in run.summary["notices"] if notice["code"] == "drift")
    assert "less at 07:00-10:00" in notice["message"]
    assert "compare" in notice["message"]
    assert "broken till" not in run.report()


@pytest.mark.parametrize("chosen", ["shop >= 0", "shop % 2 == 0", "shop != 0 or ts.dt.hour > 12"])
def test_more_of_the_same_is_no_drift_even_of_one_kind_or_with_an_odd_member(fitted, chosen):
    assert predicted(fitted, shops(seed=2).query(chosen)).summary["drift"] == []


@pytest.mark.parametrize("in_model", [True, False])
def test_one_new_member_leaves_the_groups_their_descriptions(fitted, tmp_path, in_model):
    shutil.copytree(fitted.folder, tmp_path / "model")
    if not in_model:  # as up to release 0.3
        saved = json.loads((tmp_path / "model/model.json").read_text())
        del saved["findings"]
        (tmp_path / "model/model.json").write_text(json.dumps(saved))
    run = run_job("predict", shops(seed=3).query("shop == 0 and ts.dt.hour < 9"), model=tmp_path / "model")
    assert run.groups.description.equals(fitted.groups.description)
    assert "<h1>1 shop in 1 of the model’s 2 groups</h1>" in run.report()
