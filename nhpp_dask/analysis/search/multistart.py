"""Finding the best mixture for each k: restarts compete on a sample, and the leaders finish on all the data."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhpp_dask.analysis.agreement import adjusted_rand
from nhpp_dask.analysis.fitting import drawn_ranks, sample_rows
from nhpp_dask.analysis.search.pilot import Pilot
from nhpp_dask.analysis.search.trimming import isolated
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block, Blocks, LocalBlocks
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.em import Fit, Problem, run_em, winners
from nhpp_dask.model.estep import hard_labels, log_likelihoods
from nhpp_dask.model.likelihoods.likelihood import EVERYONE, Components, Likelihood
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.model.seeding import MultiStart, Profiles, reseeded, rough_labels, starts
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings.model import Fitting

TELLING_EVENTS = 10  # with fewer, an observation's shape is mostly chance
CONTEST_SLACK = 300.0  # times the tolerance, at which restarts are compared
SLACK_A_COMPONENT = 2.5  # among many observations, where each component goes on gaining by chance alone
MOST_IN_A_PILOT = 8192  # observations that are seeded
SAME_CLUSTERS = 0.9  # adjusted Rand index
COPY_SUBSETS_FROM = 2000  # observations; with fewer, rounds for all subsets at once cost less


@dataclass(frozen=True)
class Search:
    """`sample` holds the observations at `rows`, which are all of them unless they are many."""

    data: Reduced
    problem: Problem
    fitting: Fitting
    recipe: Recipe
    rows: Array
    sample: Block
    smooth: float = 0.0
    phi: float = 0.0

    @classmethod
    def of(cls, data: Reduced, problem: Problem, fitting: Fitting, recipe: Recipe) -> "Search":
        rows = sample_rows(data)
        return cls(data, problem, fitting, recipe, rows, data.blocks.take(rows))

    def informative(self) -> "Search":
        """By shape, without those that have too few events to show one, unless they hold most of the events."""
        enough = self.data.volumes.at_least(TELLING_EVENTS)
        lost = 2 * enough.total <= self.data.volumes.total or enough.count < TELLING_EVENTS
        if self.recipe.by == "rate" or lost or enough.count == len(self.data):
            return self
        rows = sample_rows(self.data, TELLING_EVENTS)
        return replace(self, rows=rows, sample=self.data.blocks.take(rows))

    def trimmed(self, k: int) -> "Search":
        """Without those that are like no other. They join the winner's groups when it finishes on all the data."""
        return self._trimmed if self._trimmed and k <= len(self._trimmed.rows) else self

    @cached_property
    def _trimmed(self) -> "Search | None":
        kept = np.delete(np.arange(len(self.rows)), isolated(Profiles.of(self.sample, self.problem)))
        return (
            replace(self, rows=self.rows[kept], sample=self.sample.take(kept)) if len(kept) < len(self.rows) else None
        )

    def alone(self, block: Block, threads: int | None = None) -> "Search":
        """As if these were all the observations. Its fits are not checkpointed, and it can be sent to a worker."""
        data = self.data.anonymous(LocalBlocks(block, threads or self.data.blocks.threads))
        problem = replace(self.problem, checkpoint=None)
        return replace(self, data=data, problem=problem, rows=np.arange(len(block)), sample=block)

    def on(self, domain: Domain) -> "Search":
        """On other cells of time. It must be `alone`, and have the Poisson likelihood."""
        data, problem = self.data.on(domain), self.problem
        pooling = None if problem.pooling is None else replace(problem.pooling, basis=domain.basis)
        problem = replace(problem, likelihood=replace(problem.likelihood, basis=domain.basis), pooling=pooling)
        return replace(self, data=data, problem=problem, sample=data.blocks.take(self.rows))

    def under(self, likelihood: Likelihood, smooth: float, phi: float = 0.0) -> "Search":
        return replace(self, problem=replace(self.problem, likelihood=likelihood), smooth=smooth, phi=phi)

    @property
    def sampled(self) -> bool:
        return len(self.rows) < len(self.data)

    def run(self, multistarts: Sequence[MultiStart], masks: Array | None = None) -> list[list[Fit]]:
        """The finished restarts of each multi-start, on the sample. `masks` has a column for each subset."""
        threads, stage = self.data.blocks.threads, self._stage
        multistarts = [replace(multistart, smooth=self.smooth, phi=self.phi) for multistart in multistarts]
        first = starts(self.sample, self.problem, multistarts, self.fitting.init, self.fitting.seed, threads)
        if masks is not None and isinstance(stage, LocalBlocks) and len(stage) >= COPY_SUBSETS_FROM:
            finished = self._on_own_rows(first, masks)
        else:
            finished = run_em(stage if masks is None else stage.with_subsets(masks), self.problem, first)
        return [[fit for fit in finished if fit.multistart == number] for number in range(len(multistarts))]

    def contest(self, multistart: MultiStart) -> list[Fit]:
        """The restarts of one multi-start, on the sample. In the default fit only the leaders run to the end."""
        if not self.recipe.validated:
            return self.run([multistart])[0]
        early = replace(self.problem, tol=self.fitting.tol)
        (rivals,) = replace(self, problem=early).run([replace(multistart, slack=CONTEST_SLACK)])
        least = early.likelihood.least_slack
        if max(CONTEST_SLACK, least) * early.tol <= least * self.problem.tol:
            return rivals
        leaders = self._finalists(rivals)
        others = [fit for fit in rivals if all(fit is not leader for leader in leaders)]
        return [*run_em(self._stage, self.problem, [self._to_go_on(fit) for fit in leaders]), *others]

    def _to_go_on(self, fit: Fit) -> Fit:
        """Return a leader as the start of further rounds."""
        is_lenient = self.sampled and self.recipe.validated
        return replace(fit.afresh(), slack=SLACK_A_COMPONENT * fit.k if is_lenient else 1.0)

    @property
    def _stage(self) -> Blocks:
        return LocalBlocks(self.sample, self.data.blocks.threads) if self.sampled else self.data.blocks

    def pilot(self, k: int) -> Pilot:
        """From the best of a few seedings."""
        seeded = drawn_ranks(len(self.sample), MOST_IN_A_PILOT)
        labels = rough_labels(self.sample, seeded, self.problem, k, self.fitting.seed)
        return Pilot.of(self.data, self.sample, self.problem, labels, k)

    def finish(self, finished: Sequence[list[Fit]]) -> list[Fit]:
        """The winner of each multi-start on all the data."""
        if not self.sampled:
            return [winner(rivals) for rivals in finished]
        finalists = [self._to_go_on(fit) for rivals in finished for fit in self._finalists(rivals)]
        return list(winners(run_em(self.data.blocks, self.problem, finalists)).values())

    def without_empty(self, fit: Fit) -> tuple[Fit, Array]:
        """Return the fit and its components' sizes. One with no members is seeded again once, and then dropped."""
        blocks, problem, retry = self.data.blocks, self.problem, True
        while True:
            sizes = blocks.sum(_count_members, problem.components([fit]))
            used = sizes > 0
            if used.all():
                return fit, sizes
            if retry:
                (again,) = run_em(blocks, problem, [reseeded(self.sample, problem, fit, np.flatnonzero(~used))])
                fit, retry = again if again.merit > fit.merit else fit, False
            else:
                kept = fit.parameters[used]
                kept = replace(kept, weights=kept.weights / kept.weights.sum())
                (fit,) = run_em(blocks, problem, [Fit(kept, smooth=fit.smooth)])

    def agreement(self, rivals: list[Fit]) -> dict[str, int]:
        """How many restarts were run, and how many found the winner's clusters."""
        others = self._unlike_the_winner(rivals)
        run = sum(rival.copies for rival in rivals)
        return {"run": run, "agreed": run - sum(rival.copies for rival in others)}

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

    def same(self, one: Fit, other: Fit) -> bool:
        """Whether they part the sample alike."""
        return one is other or adjusted_rand(self.labels(one), self.labels(other)) >= SAME_CLUSTERS

    def _finalists(self, rivals: list[Fit]) -> list[Fit]:
        """The sample's winner, and the best different solution if it is near enough to win on all the data."""
        leader = winner(rivals)
        if not (rival := next(self._unlike_the_winner(rivals), None)):
            return [leader]
        gaps = np.subtract(*log_likelihoods(self.sample, self.problem.components([leader, rival])).T)
        return [leader, rival] if gaps.sum() < 3 * gaps.std() * np.sqrt(len(gaps)) else [leader]

    def _unlike_the_winner(self, rivals: list[Fit]) -> Iterator[Fit]:
        """Those that part the sample in another way, best first."""
        leader = winner(rivals)
        others = sorted((fit for fit in rivals if fit is not leader), key=lambda fit: -fit.merit)
        labels = self.labels(leader) if others else np.zeros(0)
        return (fit for fit in others if adjusted_rand(self.labels(fit), labels) < SAME_CLUSTERS)


def winner(rivals: Sequence[Fit]) -> Fit:
    (best,) = winners(rivals).values()
    return best


def _count_members(block: Block, components: Components) -> Array:
    return np.bincount(hard_labels(block, components), minlength=len(components))
