"""The rule for k, on records that are made by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nhpp_dask.analysis.selection.differences import Spread
from nhpp_dask.analysis.selection.records import Findings, Gain, Record
from nhpp_dask.analysis.selection.rule import choose, clusters_for, last_advance
from nhpp_dask.analysis.selection.wording import reason_for

WIDE = Spread(size=0.4, z=10)
NARROW = Spread(size=0.05, z=10)


def groups(k, gain, agreement=0.95, explained=0.8, **borders):
    """They predict an observation better than one group does by `gain`, give or take 0.01."""
    heldout = gain + 0.1 * np.random.default_rng(k).standard_normal(200)
    return Record("groups", k, agreement, explained, heldout=heldout - heldout.mean() + gain, **borders)


def found(*records, spread=WIDE):
    return Findings(spread, (groups(1, 0, 1, 0), *records))


def chosen(findings, beyond_range=None):
    return choose(findings, [record.k for record in findings.records if record.kind == "groups"], beyond_range)


def answer(findings):
    verdict = chosen(findings)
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


def test_on_a_continuum_a_larger_k_must_repeat_and_explain_clearly_more():
    cuts = [(2, 0.95, 0.4), (3, 0.9, 0.7), (4, 0.8, 0.78), (5, 0.8, 0.79), (6, 0.6, 0.9)]
    verdict = chosen(found(*(groups(k, 1, agreement, share, slices=k - 1) for k, agreement, share in cuts)))
    assert (verdict.case, verdict.record.k, verdict.coarser, verdict.finer) == ("continuum", 3, 2, 5)


def test_none_means_that_no_large_difference_runs_through_them():
    useless = groups(2, -0.1, agreement=0.1)
    assert answer(found(useless, spread=NARROW)) == ("none", 1)
    assert answer(found(useless, spread=Spread(size=0.4, z=1))) == ("none", 1)
    assert answer(found(useless, spread=WIDE)) == ("continuum", 2)


def test_faint_kinds_are_reported_if_they_repeat_and_predict():
    assert answer(found(groups(2, 0.05), spread=NARROW)) == ("continuum", 2)
    assert answer(found(groups(2, 0.0), spread=NARROW)) == ("none", 1)


def test_a_spare_cluster_that_repeats_worse_and_explains_no_more_is_no_group():
    assert answer(found(groups(3, 2, distinct=3), groups(4, 2.5, 0.85, distinct=3))) == ("groups", 3)


def test_a_small_group_that_repeats_and_predicts_is_no_close_call():
    verdict = chosen(found(groups(3, 2, 0.99, 0.90, distinct=2), groups(4, 2.5, 0.97, 0.93, distinct=2)))
    assert (verdict.record.k, verdict.rival) == (4, None)


def test_more_groups_than_the_range_are_told():
    verdict = chosen(found(groups(2, 1, 0.3), groups(3, 2, 0.4)), beyond_range=14)
    assert (verdict.case, verdict.record.k, verdict.beyond_range) == ("groups", 3, 14)


@pytest.mark.parametrize(
    ("agreement", "explained", "kind"),
    [
        (0.9, 0.4, "segments"),
        (0.65, 0.6, "segments"),
        (0.63, 0.42, "groups"),
        (0.9, 0.3, "groups"),
        (0.6, 0.9, "groups"),
    ],
)
def test_another_kind_must_be_clearly_better_in_one_measure_and_no_worse_in_the_other(agreement, explained, kind):
    findings = found(groups(2, 1, 0.6, 0.4), Record("segments", 2, agreement, explained))
    assert clusters_for(findings, 2).kind == kind


def test_an_unsettled_k_is_chosen_only_if_none_is_settled_and_then_the_smaller_of_a_close_pair():
    assert answer(found(groups(2, 1, 0.73, 0.1), groups(5, 2, 0.78, 0.11), groups(8, 3, 0.7, 0.9))) == ("continuum", 5)
    assert answer(found(groups(2, 1, 0.66, 0.1), groups(8, 3, 0.7, 0.9))) == ("continuum", 2)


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
@given(any_findings())
def test_any_records_get_a_verdict_that_agrees_with_itself(findings):
    verdict = chosen(findings)
    k = verdict.record.k
    assert (verdict.case == "none") == (k == 1)
    assert (verdict.case == "groups") == (1 < verdict.distinct <= k)
    assert (verdict.coarser or 0) < k < (verdict.finer or 6) and verdict.runner_up != k
    assert verdict.record.is_settled or not any(one.is_settled for one in findings.records[1:])
    assert not verdict.rival or verdict.rival.k > k
    assert reason_for(verdict, own_patterns=False, placed=0.5).endswith(".")


@pytest.mark.parametrize("n", [20, 200, 5000])
def test_pure_noise_passes_two_standard_errors_once_in_forty(n):
    gains = map(Gain.of, np.random.default_rng(n).standard_normal((2000, n)))
    assert np.mean([gain.mean > 2 * gain.error for gain in gains]) == pytest.approx(0.025, abs=0.017)


def test_one_odd_observation_cannot_hide_a_gain():
    gains = np.r_[np.random.default_rng(0).normal(1, 1, 50), -1e4]
    assert Gain.of(gains).mean == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("third", "last"),
    [
        (groups(3, 2, agreement=0.6, explained=0.9), 2),
        (groups(3, 2, explained=0.52), 2),
        (groups(3, 2.5, agreement=0.6), 3),
        (groups(3, 2, explained=0.6), 3),
        (groups(3, 2, explained=0.52, distinct=3), 3),
    ],
)
def test_a_k_is_an_advance_if_it_predicts_best_or_repeats_and_shows_more(third, last):
    assert last_advance(found(groups(2, 2, explained=0.5), third), [1, 2, 3]) == last


@pytest.mark.parametrize(("precision", "k"), [(0.0, 4), (0.05, 3)])
def test_a_gain_within_the_tolerance_of_the_fits_earns_no_group(precision, k):
    records = found(groups(3, 2, distinct=3), groups(4, 2.06, distinct=3)).records
    assert answer(Findings(WIDE, records, precision)) == ("groups", k)


@pytest.mark.parametrize(("splits", "kind"), [(1, "groups"), (6, "segments")])
def test_a_small_lead_in_agreement_counts_only_if_it_is_the_mean_of_many_splits(splits, kind):
    records = found(groups(2, 1, 0.45, 0.4), Record("segments", 2, 0.6, 0.4)).records
    assert clusters_for(Findings(WIDE, records, splits=splits), 2).kind == kind
