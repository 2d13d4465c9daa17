"""Clustering with --auto. A range only chooses k: the clusters are then those of a run with that k given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from nhpp_dask.analysis.clustering.incumbent import with_incumbent
from nhpp_dask.analysis.clustering.outcome import Clustering, outcome
from nhpp_dask.analysis.clustering.table import anchor, candidates
from nhpp_dask.analysis.fitting import mixture_of
from nhpp_dask.analysis.prediction import labels_of
from nhpp_dask.analysis.search.multistart import TELLING_EVENTS, Search
from nhpp_dask.analysis.search.variants import Variants
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.analysis.selection.measures import choose
from nhpp_dask.analysis.selection.mix import Mix
from nhpp_dask.analysis.selection.results import Candidate, Selection
from nhpp_dask.analysis.selection.rule import Rule
from nhpp_dask.analysis.selection.wording import doubt_about, reason_for_answer
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit, run_em
from nhpp_dask.model.ensemble import Chosen, Model, Stack
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart, starts

LOYALTY = 1.3  # the factor by which thresholds move in favour of last night's answer
LEAST_PROBABILITY = 1e-9  # of a segment by mix


class Automatic:
    """`incumbent` is last night's model. It sways the choices only if --auto chose it."""

    def __init__(self, search: Search, incumbent: Model | None) -> None:
        self.search, self.informative, self.incumbent = search, search.informative(), incumbent
        self.before = incumbent if incumbent and incumbent.chosen else None
        self.variants = cache(self._variants)

    @cached_property
    def rule(self) -> Rule:
        return Rule(Evidence(self.informative), lambda k: self.variants(k).varied, self._of_mix)

    @cached_property
    def mix(self) -> Mix:
        return Mix(self.search)

    def _of_mix(self, k: int) -> float:
        if self.search.data.domain.basis.marks == 1 or k not in self.rule.evidence.refits([k]):
            return 0.0
        return (
            self.mix.stability(k)
            if self.mix.unexplained(self.variants(k).pilot, self.rule.evidence.burstiness)
            else 0.0
        )

    def cluster(self, ks: Sequence[int], tried: list[int], select: str) -> Clustering:
        if len(tried) == 1:
            return self._fitted(ks, tried[0])
        refits = self.rule.evidence.refits([1, *tried])
        self.rule.evidence.refits([k for k in refits if self.rule.may_be_segments(k)], segments=True)
        table = candidates(self.search, {k: self.variants(k).grouping for k in tried}, self.rule)
        judged = [k for k in tried if k in refits]
        choice = self._choice(judged, table) if select == "auto" and judged else choose(table, select)
        result = self._fitted(ks, choice["k"])
        anchor(self.search, table, choice["k"], result.model.mixture)
        doubts = doubt_about(choice["case"], self.rule.stability(choice["k"])) if "case" in choice else []
        return replace(result, selection=choice, warnings=result.warnings + doubts)

    def _choice(self, ks: list[int], table: list[Candidate]) -> Selection:
        answers = self.rule.answers(ks)
        if self.before:
            kept = [one for one in self.rule.answers(ks, LOYALTY - 1) if one.k == len(self.before.mixture.names)]
            answers = list(dict.fromkeys(kept[:1] + answers))
        (case, k), rows = answers[0], {row["k"]: row for row in table if row["k"] in ks}
        measure = "stability" if case == "continuum" else "heldout"
        rest = [own for own in ks if own != k]
        others = answers + (self.rule.answers(rest) if rest else [])
        runner_up = next((one.k for one in others if one.k != k), None)
        reason = reason_for_answer(answers, self.rule.stability(k), self.variants(k).pilot.varies())
        reason += f" The runner-up is k = {runner_up}." if runner_up and not answers[1:] else ""
        found = Selection(
            k=k, runner_up=runner_up, method=measure, dispersion=rows[k]["dispersion"], reason=reason, table=table
        )
        return found | {"case": case, "close_call": len(answers) > 1}

    def _variants(self, k: int) -> Variants:
        """Observations with too few events are kept out of the search where they would be most of it."""
        crowded = np.median(self.search.data.events) < TELLING_EVENTS and k <= len(self.informative.rows)
        search = (self.informative if crowded else self.search).trimmed(k)
        lean = 1.0 if not self.before else LOYALTY ** (-2 if self.before.mixture.likelihood.varies else 2)
        return Variants(search, search.pilot(k), lean)

    def _fitted(self, ks: Sequence[int], k: int) -> Clustering:
        variants = self.variants(k)
        loyalty = LOYALTY ** (-1 if isinstance(self.before.assigner, Stack) else 1) if self.before else 1.0
        if self.search.data.domain.basis.marks > 1 and replace(self.rule, strictness=loyalty).by_mix(k):
            return self._by_mix(k)
        lean = 1.0 if not self.before else LOYALTY ** (1 if self.before.assigner else -1)
        segments = k > 1 and variants.varied and replace(self.rule, strictness=lean).segments(k)
        search = variants.segmenting if segments else variants.grouping
        (rivals,) = search.run([_starts(search, k, variants, segments)])
        result = outcome(search, ks, rivals, *with_incumbent(search, search.finish([rivals]), self.incumbent)[0], None)
        model = result.model
        if segments:
            model = Model(
                _described(variants.grouping, labels_of(search.data, model), model.mixture.priors)[0],
                model.mixture,
            )
        chosen = Chosen(smooth=model.mixture.smooth, variation=variants.varied, segments=segments)
        return replace(result, model=replace(model, chosen=chosen | {"dispersion": variants.pilot.dispersion[0]}))

    def _by_mix(self, k: int) -> Clustering:
        """Last night's segments carry on, since no way of cutting is the true one."""
        variants, data, old = self.variants(k), self.search.data, self.before
        kept = bool(old and isinstance(old.assigner, Stack) and len(old.mixture.names) == k)
        before = labels_of(data.on(old.mixture.domain), old)[self.search.rows] if old and kept else None
        stack = Stack([self.mix.learner(k, before)], np.ones(1), LEAST_PROBABILITY)
        labels = np.concatenate(data.blocks.map(_likeliest, stack))
        search = replace(variants.grouping, rows=self.search.rows, sample=self.search.sample)
        mixture, fits = _described(search, labels, np.full(k, 1 / k))
        chosen = Chosen(smooth=mixture.smooth, variation=variants.varied, segments=True, sees="mix")
        model = Model(mixture, stack, chosen | {"dispersion": variants.pilot.dispersion[0]})
        slowest = max(fits, key=lambda fit: (not fit.converged, len(fit.history)))
        warning = (
            "These clusters go by the mix of marks alone. Clusters by timing as well repeated less well in separate "
            "halves of the observations. To cluster by timing, leave out --mark."
        )
        return Clustering(model, slowest, {"run": 1, "agreed": 1}, None, kept, [warning])


def _likeliest(block: Block, stack: Stack) -> Array:
    return np.concatenate([stack.scores(piece, iter(())).argmax(axis=1) for piece in block.pieces()])


def _described(search: Search, labels: Array, priors: Array) -> tuple[Mixture, list[Fit]]:
    """The segments' own model only assigns members. Their rates and their variation are fitted to those members."""
    data, k = search.data, len(priors)
    masks = np.eye(k, dtype=bool)[labels]
    multistarts = [
        MultiStart(1, 1, np.flatnonzero(masks[search.rows, q]), q, smooth=search.smooth, phi=search.phi, family=0)
        for q in range(k)
    ]
    first = starts(search.sample, search.problem, multistarts, "kmeans++", 0, data.blocks.threads)
    fits = run_em(data.blocks.with_subsets(masks), search.problem, first)
    return mixture_of(data, search.problem, fits, list(range(k)), priors), fits


def _starts(search: Search, k: int, variants: Variants, segments: bool) -> MultiStart:
    """With random effects, one start is the pilot's grouping. For groups another is merged down from more clusters."""
    restarts, own = search.fitting.restarts, variants.varied and search.fitting.init == "kmeans++"
    labels, merging = (variants.pilot.labels,) * own, own and not segments and restarts > 2
    return MultiStart(k, restarts - len(labels) - merging, np.arange(len(search.rows)), merging=merging, labels=labels)
