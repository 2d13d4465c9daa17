"""--auto's rule, on records that are made by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nhpp_dask.analysis.selection.differences import Spread
from nhpp_dask.analysis.selection.records import Findings, Gain, Record
from nhpp_dask.analysis.selection.rule import LastNight, choose, clusters_for
from nhpp_dask.analysis.selection.wording import reason_for

WIDE = Spread(size=0.4, z=10)
NARROW = Spread(size=0.05, z=10)


def groups(k, gain, agreement=0.95, explained=0.8, **borders):
    """They predict an observation better than one group does by `gain`, give or take 0.01."""
    heldout = gain + 0.1 * np.random.default_rng(k).standard_normal(200)
    return Record("groups", k, agreement, explained, heldout=heldout - heldout.mean() + gain, **borders)


def found(*records, spread=WIDE):
    return Findings(spread, (groups(1, 0, 1, 0), *records))


def chosen(findings, last_night=None):
    return choose(findings, [record.k for record in findings.records if record.kind == "groups"], last_night)


def answer(findings, last_night=None):
    verdict = chosen(findings, last_night)
    return verdict.case, verdict.record.k


def test_groups_are_distinct_only_where_a_border_is_empty():
    assert answer(found(groups(2, 3, distinct=2))) == ("groups", 2)
    assert answer(found(groups(2, 3, slices=1))) == ("continuum", 2)


@pytest.mark.parametrize(
    ("agreement", "case", "rival"), [(0.95, "groups", None), (0.19, "continuum", None), (0.72, "continuum", None)]
)
def test_groups_are_distinct_only_if_they_repeat(agreement, case, rival):
    verdict = chosen(found(groups(3, 2, agreement, distinct=3)))
    assert (verdict.case, verdict.rival) == (case, rival)


def test_slices_of_a_group_are_no_further_groups_however_well_they_predict():
    sliced = groups(6, 5, explained=0.9, distinct=3, slices=3)
    verdict = chosen(found(groups(3, 2, explained=0.5, distinct=3), sliced))
    assert (verdict.case, verdict.record.k, verdict.finer) == ("groups", 3, 6)


@pytest.mark.parametrize(("gain", "k"), [(2.5, 4), (2.0, 3)])
def test_groups_that_overlap_count_if_they_predict_clearly_better(gain, k):
    verdict = chosen(found(groups(3, 2, distinct=3), groups(4, gain, distinct=3)))
    assert (verdict.record.k, verdict.distinct) == (k, 3)
    assert ("distinct groups" in reason_for(verdict, own_patterns=True, placed=1)) == (k == 3)


def test_stragglers_in_a_spare_group_show_no_gap():
    assert answer(found(groups(2, 1), groups(3, 0.9, distinct=2))) == ("continuum", 2)


def test_on_a_continuum_the_k_that_repeats_and_explains_most_wins():
    cuts = [(2, 0.95, 0.4), (3, 0.9, 0.7), (4, 0.8, 0.78), (5, 0.8, 0.8), (6, 0.6, 0.9)]
    verdict = chosen(found(*(groups(k, 1, agreement, share, slices=k - 1) for k, agreement, share in cuts)))
    assert (verdict.case, verdict.record.k, verdict.coarser, verdict.finer) == ("continuum", 4, 3, 6)


def test_none_means_that_they_hardly_differ():
    useless = groups(2, -0.1, agreement=0.1)
    assert answer(found(useless, spread=NARROW)) == ("none", 1)
    assert answer(found(useless, spread=Spread(size=0.4, z=1))) == ("none", 1)
    assert answer(found(useless, spread=WIDE)) == ("continuum", 2)


def test_faint_kinds_are_reported_if_they_repeat_and_predict():
    assert answer(found(groups(2, 0.05), spread=NARROW)) == ("continuum", 2)
    assert answer(found(groups(2, 0.0), spread=NARROW)) == ("none", 1)


def test_more_groups_than_the_range_are_told():
    verdict = chosen(found(groups(2, 1, 0.3), groups(3, 2, 0.4), Record("joined", 14, 0.9, 0.95, distinct=14)))
    assert (verdict.case, verdict.record.k, verdict.beyond_range) == ("groups", 3, 14)


def test_a_group_is_several_components_only_where_one_does_not_do():
    joined = Record("joined", 2, 1.0, 0.3, distinct=2)
    assert clusters_for(found(groups(2, 2, slices=1), joined), 2).kind == "joined"
    assert clusters_for(found(groups(2, 2, distinct=2), joined), 2).kind == "groups"


def test_last_night_keeps_its_answer_until_it_is_clearly_beaten():
    def tonight(explained):
        return found(groups(2, 1, explained=0.5, slices=1), groups(3, 1, explained=explained, slices=2))

    assert answer(tonight(0.6)) == ("continuum", 3)
    assert answer(tonight(0.6), LastNight("groups", 2)) == ("continuum", 2)
    assert answer(tonight(0.8), LastNight("groups", 2)) == ("continuum", 3)


def test_a_close_call_names_both_answers():
    verdict = chosen(found(groups(2, 1, slices=1), groups(3, 2, 0.72, distinct=3)))
    text = reason_for(verdict, own_patterns=True, placed=1)
    assert text.endswith("It is a close call between 2 clusters that differ by degrees and 3 groups with gaps.")


@st.composite
def any_findings(draw):
    shares = st.floats(0, 1)
    records = []
    for k in range(2, 6):
        slices = draw(st.integers(0, k - 1))
        borders = {"slices": slices, "distinct": draw(st.integers(1, k - slices))}
        records.append(groups(k, draw(st.floats(-1, 3)), draw(st.floats(0.6, 1)), draw(shares), **borders))
    return found(*records, spread=draw(st.sampled_from([WIDE, NARROW])))


@settings(max_examples=150)
@given(any_findings(), st.integers(1, 5))
def test_any_records_get_a_verdict_that_agrees_with_itself(findings, last_k):
    verdict = chosen(findings, LastNight("groups", last_k))
    k = verdict.record.k
    assert (verdict.case == "none") == (k == 1)
    assert (verdict.case == "groups") == (1 < verdict.distinct <= k)
    assert (verdict.coarser or 0) < k < (verdict.finer or 6) and verdict.runner_up != k
    assert reason_for(verdict, own_patterns=False, placed=0.5).endswith(".")


@pytest.mark.parametrize("n", [20, 200, 5000])
def test_pure_noise_passes_two_standard_errors_once_in_forty(n):
    gains = map(Gain.of, np.random.default_rng(n).standard_normal((2000, n)))
    assert np.mean([gain.mean > 2 * gain.error for gain in gains]) == pytest.approx(0.025, abs=0.017)


def test_one_odd_observation_cannot_hide_a_gain():
    gains = np.r_[np.random.default_rng(0).normal(1, 1, 50), -1e4]
    assert Gain.of(gains).mean == pytest.approx(1, abs=0.3)
