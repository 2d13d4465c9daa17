"""Finding the best mixture for each k: restarts race on a sample, and the leaders finish on all the data."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.fitting import sample_rows
from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.search.trimming import isolated
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block, Blocks, LocalBlocks
from nhpp_dask.model.em import Fit, Problem, run_em, winners
from nhpp_dask.model.estep import EVERYONE, hard_labels, log_likelihoods
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.model.seeding import MultiStart, Profiles, reseeded, rough_labels, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting

SAME_CLUSTERS = 0.9  # adjusted Rand index
COPY_SUBSETS_FROM = 2000  # observations; with fewer, rounds for all subsets at once cost less
INCUMBENT_MARGIN = 0.002  # of all that clustering gains over a single rate
VARIED_MARGIN = 0.05  # more, in nats an observation, where members vary and many groupings are nearly as good


@dataclass(frozen=True)
class Search:
    """Where fits race. `sample` holds the observations at `rows`, which are all of them unless they are many."""

    data: Reduced
    problem: Problem
    fitting: Fitting
    rows: Array
    sample: Block
    smooth: float = 0.0
    phi: float = 0.0

    @classmethod
    def of(cls, data: Reduced, problem: Problem, fitting: Fitting) -> "Search":
        rows = sample_rows(data)
        return cls(data, problem, fitting, rows, data.blocks.take(rows))

    def trimmed(self, k: int) -> "Search":
        """They join their nearest groups when the winner finishes on all the data."""
        kept = np.delete(np.arange(len(self.rows)), isolated(Profiles.of(self.sample, self.problem.basis, "shape")))
        return (
            replace(self, rows=self.rows[kept], sample=self.sample.take(kept))
            if k <= len(kept) < len(self.rows)
            else self
        )

    @property
    def sampled(self) -> bool:
        return len(self.rows) < len(self.data)

    @property
    def given_strength(self) -> float | None:
        return self.fitting.strength(self.data.domain.basis.overcomplete)

    def race(self, multistarts: Sequence[MultiStart], masks: Array | None = None) -> list[list[Fit]]:
        """The finished restarts of each race, on the sample. `masks` has a column for each race's subset."""
        threads = self.data.blocks.threads
        stage: Blocks = LocalBlocks(self.sample, threads) if self.sampled else self.data.blocks
        multistarts = [replace(race, smooth=self.smooth, phi=self.phi) for race in multistarts]
        first = starts(self.sample, self.problem, multistarts, self.fitting.init, self.fitting.seed, threads)
        if masks is not None and isinstance(stage, LocalBlocks) and len(stage) >= COPY_SUBSETS_FROM:
            finished = self._on_own_rows(first, masks)
        else:
            finished = run_em(stage if masks is None else stage.with_subsets(masks), self.problem, first)
        return [[fit for fit in finished if fit.race == number] for number in range(len(multistarts))]

    def pilot(self, k: int) -> Pilot:
        """From the best of a few seedings."""
        labels = rough_labels(self.sample, self.problem, k, self.fitting.seed)
        return Pilot.of(self.data, self.sample, self.problem, labels, k)

    def finish(self, finished: Sequence[list[Fit]]) -> list[Fit]:
        """The winner of each race on all the data."""
        if not self.sampled:
            return [winner(rivals) for rivals in finished]
        finalists = [fit.afresh() for rivals in finished for fit in self._finalists(rivals)]
        return list(winners(run_em(self.data.blocks, self.problem, finalists)).values())

    def defend(self, incumbent: Mixture, challenger: Fit) -> Fit | None:
        """The incumbent, fitted again, unless the challenger is clearly better."""
        basis, everyone, k = self.problem.basis, np.arange(len(self.sample)), len(incumbent.names)
        if self.problem.variation or incumbent.variation:  # its members carry over, where its parameters may not
            labels = posterior_of(self.data.on(incumbent.domain), incumbent).labels[self.rows]
            multistarts = [MultiStart(k, 0, everyone, labels=(labels,)), MultiStart(1, 1, everyone)]
            warm, single = self.finish(self.race(multistarts))
        else:
            coefficients = basis.resembling(incumbent.domain.basis, incumbent.coefficients)
            if self.problem.by == "shape":
                coefficients = coefficients / (coefficients @ basis.integrals / basis.volume)[:, None]
            first = [Fit(coefficients, incumbent.priors), Fit(np.ones((1, basis.size)), np.ones(1), race=1)]
            warm, single = run_em(self.data.blocks, self.problem, [replace(fit, smooth=self.smooth) for fit in first])
        if self.problem.variation and self.problem.variation.form == "even":
            return warm  # no way of cutting a continuum is the true one, so there is no reason to change
        margin = 1 + INCUMBENT_MARGIN * max(challenger.objective - single.objective, 0)
        margin += VARIED_MARGIN * len(self.data) if self.problem.variation else 0
        return warm if warm.objective + margin >= challenger.objective else None

    def without_empty(self, fit: Fit) -> tuple[Fit, Array]:
        """The fit and its labels. A component with no members is seeded again once, and then dropped."""
        blocks, problem, retry = self.data.blocks, self.problem, True
        while True:
            labels = np.concatenate(blocks.map(hard_labels, problem.components([fit])))
            used = np.bincount(labels, minlength=fit.k) > 0
            if used.all():
                return fit, labels
            if retry:
                (again,) = run_em(blocks, problem, [reseeded(self.sample, problem, fit, np.flatnonzero(~used))])
                fit, retry = again if again.merit > fit.merit else fit, False
            else:
                weights = fit.weights[used] / fit.weights[used].sum()
                spreads = fit.spreads[used] if problem.variation else fit.spreads
                (fit,) = run_em(
                    blocks, problem, [Fit(fit.coefficients[used], weights, smooth=fit.smooth, spreads=spreads)]
                )

    def agreement(self, rivals: list[Fit]) -> dict[str, int]:
        """How many restarts were run, and how many found the winner's clusters."""
        leader = winner(rivals)
        agreed = sum(rival.copies for rival in rivals if self._same(rival, leader))
        return {"run": sum(rival.copies for rival in rivals), "agreed": agreed}

    def labels(self, fit: Fit) -> Array:
        """Of the sample."""
        return hard_labels(self.sample, self.problem.components([fit]))

    def _on_own_rows(self, fits: list[Fit], masks: Array) -> list[Fit]:
        """Each subset is copied out, so that its fits do no work on the other rows. These are not checkpointed."""
        problem = replace(self.problem, checkpoint=None)

        def run(subset: int) -> list[Fit]:
            own = [replace(fit, subset=EVERYONE) for fit in fits if fit.subset == subset]
            return run_em(LocalBlocks(self.sample.take(np.flatnonzero(masks[:, subset]))), problem, own)

        with ThreadPoolExecutor(self.data.blocks.threads) as pool:
            return [fit for own in pool.map(run, sorted({fit.subset for fit in fits})) for fit in own]

    def _same(self, one: Fit, other: Fit) -> bool:
        return one is other or adjusted_rand(self.labels(one), self.labels(other)) >= SAME_CLUSTERS

    def _finalists(self, rivals: list[Fit]) -> list[Fit]:
        """The sample's winner, and the best different solution if it is near enough to win on all the data."""
        leader = winner(rivals)
        for rival in sorted(rivals, key=lambda fit: -fit.merit):
            if not self._same(rival, leader):
                gaps = np.subtract(*log_likelihoods(self.sample, self.problem.components([leader, rival])).T)
                return [leader, rival] if gaps.sum() < 3 * gaps.std() * np.sqrt(len(gaps)) else [leader]
        return [leader]


def winner(rivals: Sequence[Fit]) -> Fit:
    (best,) = winners(rivals).values()
    return best
