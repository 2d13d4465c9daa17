"""Clustering: the candidates are measured, one is chosen, and that one is fitted to all the data.

A range only chooses k. The clusters are then those of a run with that k given. A night that carries on an earlier
model keeps its k and its recipe, and only says whether it would now choose others.
"""

from collections.abc import Iterator
from dataclasses import replace

from nhpp_dask.analysis.clustering.candidates import PATIENCE, Candidates
from nhpp_dask.analysis.clustering.kinds import KINDS, Brief
from nhpp_dask.analysis.clustering.outcome import Alternatives, Clustering, outcome
from nhpp_dask.analysis.clustering.table import add_criteria, anchor, table_of_measures
from nhpp_dask.analysis.clustering.tempering import placed_share, tempered
from nhpp_dask.analysis.fitting import problem_for, recipe_for
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection import rule, wording
from nhpp_dask.analysis.selection.by_measure import select_by_measure
from nhpp_dask.analysis.selection.results import Candidate, Selection
from nhpp_dask.errors import InputError
from nhpp_dask.model.em import Checkpoint
from nhpp_dask.model.ensemble import Chosen, Model
from nhpp_dask.model.recipe import Kind, Recipe
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Choosing, Fitting

SETTLING = 0.05  # of the tolerance, for a first night's fit, which later nights would otherwise go on finishing


def cluster(
    data: Reduced,
    choosing: Choosing,
    fitting: Fitting,
    checkpoint: Checkpoint | None = None,
    incumbent: Model | None = None,
    will_be_carried_on: bool = False,
) -> Clustering:
    """Find the clusters. An `incumbent` is an earlier night's model."""
    asked = choosing.ks
    if asked[0] > len(data):
        raise InputError(f"k = {asked[0]} is more than the {len(data):,} observations. Lower -k, or check --id.")
    if incumbent and len(incumbent.mixture.names) > len(data):
        incumbent = None
    ks = [k for k in asked if k <= len(data)]
    first = ks[: PATIENCE + 1] if choosing.is_open_ended else ks
    recipe = recipe_for(data, fitting, fitting.clusters_by)
    data, heaps = allowing_for_heaps(data, recipe.heaps)
    problem = problem_for(data, fitting, recipe, checkpoint, ks[-1])
    if will_be_carried_on and not incumbent and recipe.validated:
        problem = replace(problem, tol=SETTLING * problem.tol)
    kept = {len(incumbent.mixture.names)} if incumbent else set()
    candidates = Candidates.measure(Search.of(data, problem, fitting, recipe), sorted({*first, *kept}))
    if len(ks) == 1:
        result = _finish(candidates, ks[0], incumbent)
    else:
        result = _choose_and_finish(candidates, choosing, incumbent)
    return replace(result, notices=[*heaps, *result.notices, *_about_the_range(choosing, result, len(data))])


def _choose_and_finish(candidates: Candidates, choosing: Choosing, incumbent: Model | None) -> Clustering:
    verdict = None
    if choosing.select == "auto" and candidates.records:
        verdict = candidates.verdict(choosing.is_open_ended)
    table = table_of_measures(candidates)
    with_criteria = not (verdict and choosing.is_open_ended)
    if with_criteria:
        add_criteria(candidates, table)
    if verdict:
        result, selection = _finish_verdict(candidates, verdict, table, incumbent)
    else:
        selection = select_by_measure(table, "bic" if choosing.select == "auto" else choosing.select)
        result = _finish(candidates, selection["k"], incumbent)
    if incumbent and selection["k"] != len(incumbent.mixture.names):
        selection = wording.kept_k(selection, len(incumbent.mixture.names))
    if with_criteria:
        anchor(candidates.search, table, selection["k"], result.model.mixture)
    return replace(result, selection=selection, alternatives=_alternatives(candidates, selection))


def _finish_verdict(
    candidates: Candidates, verdict: rule.Verdict, table: list[Candidate], incumbent: Model | None
) -> tuple[Clustering, Selection]:
    """A k is passed over if some of its clusters have no members on all the data, and a smaller k is left."""
    assert candidates.found
    findings, k = candidates.found.findings, verdict.record.k
    result = _finish(candidates, k, incumbent)
    smaller = [other for other in candidates.records if other < k]
    if len(result.model.mixture.names) < k and smaller and not incumbent:
        return _finish_verdict(candidates, rule.choose(findings, smaller), table, incumbent)

    notices = [notice for notice in result.notices if notice.code != "unsettled" or verdict.case != "none"]
    if verdict.beyond_range:
        notices.append(wording.beyond_range(verdict.beyond_range, candidates.ks[-1]))
    placed = placed_share(candidates.informative.sample, result.model)
    pilot = candidates.variants(k).pilot
    selection = Selection(
        k=k,
        runner_up=verdict.runner_up,
        coarser=verdict.coarser,
        finer=verdict.finer,
        case=verdict.case,
        close_call=verdict.rival is not None,
        distinct=verdict.distinct,
        spread=findings.spread.size,
        method="stability" if verdict.case == "continuum" else "heldout",
        dispersion=pilot.dispersion[0],
        reason=wording.reason_for(verdict, pilot.varies(), placed),
        table=table,
    )
    return replace(result, notices=notices), selection


def _finish(candidates: Candidates, k: int, incumbent: Model | None) -> Clustering:
    """Fit the k clusters that the measures favour, or in their place fit the `incumbent` again."""
    if not incumbent:
        return _fit(candidates, candidates.variants(k), candidates.kind(k), k, None)
    kept_k, kept = len(incumbent.mixture.names), incumbent.recipe
    assert kept.kind
    candidates.found = candidates.found and candidates.found.including(kept.kind, kept_k)
    result = _fit(candidates, candidates.variants_under(kept, kept_k), kept.kind, kept_k, incumbent)
    favoured = replace(kept, kind=candidates.kind(k), variation=candidates.variants(k).varied)
    if _is_change_due(candidates, incumbent, favoured, k):
        return replace(result, notices=[*result.notices, wording.refit_due(kept, kept_k, favoured, k)])
    return result


def _is_change_due(candidates: Candidates, incumbent: Model, favoured: Recipe, k: int) -> bool:
    """Whether a first night would choose something clearly better, and not merely the other side of a close call."""
    kept, kept_k = incumbent.recipe, len(incumbent.mixture.names)
    if favoured.variation and not kept.variation:
        return True
    if not (candidates.found and kept.kind and k in candidates.records):
        return False
    return rule.is_clearly_better(candidates.records[k], candidates.found.record(kept.kind, kept_k))


def _fit(candidates: Candidates, variants: Variants, kind: Kind, k: int, incumbent: Model | None) -> Clustering:
    found = candidates.found
    judged = found.labels("groups", k, variants.base.sample) if found else None
    fitted = KINDS[kind](Brief(candidates.search, variants, k, judged, incumbent))
    model = replace(fitted.model, recipe=variants.recipe(kind))
    halves = found.halves.get((kind, k)) if found else None
    record = found.record(kind, k) if found else None
    several = len(model.mixture.names) > 1
    if model.recipe.validated:
        model = replace(model, chosen=_chosen(model, variants, record.distinct if record else None))
        if found and halves and several:
            model = tempered(model, halves, found.evidence, candidates.informative.sample)
    result = outcome(variants.grouping, k, replace(fitted, model=model))
    if record and several and not record.is_settled:
        return replace(result, notices=[*result.notices, wording.unsettled(record.agreement)])
    return result


def _chosen(model: Model, variants: Variants, distinct: int | None) -> Chosen:
    """Return the recipe and what lay behind it, as users see them."""
    chosen = Chosen(
        smooth=model.mixture.smooth,
        variation=variants.varied,
        segments=model.recipe.kind != "groups",
        dispersion=variants.pilot.dispersion[0],
    )
    if model.recipe.kind == "mix":
        chosen["sees"] = "mix"
    if distinct:
        chosen["distinct"] = distinct
    return chosen


def _alternatives(candidates: Candidates, selection: Selection) -> Alternatives:
    """Label the sample by the coarser and the finer k."""
    assert candidates.found
    search = candidates.informative
    ks = [k for k in (selection["coarser"], selection["finer"]) if k]
    labels = {k: candidates.found.labels(candidates.kind(k), k, search.sample) for k in ks}
    return Alternatives(search.rows, {k: own for k, own in labels.items() if own is not None})


def _about_the_range(choosing: Choosing, result: Clustering, observations: int) -> Iterator[Notice]:
    """Warn of a range that was given, and may have been too long or too short."""
    if choosing.k is None:
        return
    ks, k = choosing.ks, len(result.model.mixture.names)
    if k < ks[0] and result.kept_incumbent:
        yield Notice("empty_clusters", f"The run keeps the previous run's {k} clusters. For {ks[0]}, try --refit.")
    if ks[-1] > observations:
        yield Notice("few_observations", f"There are only {observations} observations, so no larger k was tried.")
    if ks[0] < k == ks[-1] < observations and all(notice.code != "beyond_range" for notice in result.notices):
        yield Notice("top_of_range", f"The best k is {k}, the top of the range, so a larger one may be better still.")
