"""The one EM. Many fits (restarts, values of k, classes, folds) advance together, one pass over the blocks a round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Blocks
from nhpp_dask.model.estep import e_step
from nhpp_dask.model.likelihoods.likelihood import EVERYONE, Components, Likelihood, Parameters, Statistics
from nhpp_dask.model.likelihoods.rate_step import log_prior
from nhpp_dask.model.pooling import Pooling
from nhpp_dask.progress import count_round

ENTRIES_AT_ONCE = 2**22  # components × fine functions in one round; fits beyond that wait for the next batch
TOLERANCE_PER = 10  # observations
PACE_ROUNDS = 6  # a restart's pace is measured over this many rounds
HOPELESS = 10  # and it is dropped when this many more such stretches would not bring it level with the leader
DIP = 1.0  # nats that a smoothed leader may still lose, since its M-step is inexact


@dataclass
class Fit:
    """One mixture on its way to a local optimum. Fits with the same `multistart` are restarts of one problem.

    Once `done`, the parameters are those at which `log_likelihood` and `history[-1]` were measured.
    """

    parameters: Parameters
    multistart: int = 0
    subset: int = EVERYONE
    slack: float = 1.0  # multiplies the tolerance
    smooth: float = 0.0  # the strength of the penalty on roughness
    family: int | None = None  # neighbouring fits with the same one pool what their members have in common
    copies: int = 1  # restarts that began from nearly these labels
    log_likelihood: float = -np.inf
    history: list[float] = field(default_factory=list)  # the objective after each round
    volumes: Array = field(default_factory=lambda: np.zeros(0))  # observed over expected events, by component
    converged: bool = False
    done: bool = False
    trail: list[Statistics] = field(default_factory=list)  # statistics of consecutive plain steps, to extrapolate from
    trial: Parameters | None = None  # the parameters to measure in the next round
    leaping: bool = False  # whether `trial` is an extrapolation, which may be turned down
    stride: float = 4.0  # the longest extrapolation allowed

    @property
    def k(self) -> int:
        return len(self.parameters.weights)

    @property
    def objective(self) -> float:
        return self.history[-1]

    @property
    def merit(self) -> float:
        """What restarts are compared by. A penalty is left out, because a fit can spare it by emptying a component."""
        return self.log_likelihood if self.smooth else self.objective

    def afresh(self) -> "Fit":
        """These parameters as a start for other data."""
        return Fit(self.parameters, self.multistart, self.subset, smooth=self.smooth, copies=self.copies)


class Checkpoint(Protocol):
    """Keeps the state of a batch of fits, so that an interrupted run can carry on."""

    def resume(self, fits: list[Fit]) -> list[Fit]:
        """Begin a batch: its saved state if there is one, and otherwise `fits`."""

    def save(self, fits: list[Fit]) -> None:
        """Offer the batch's state after a round."""


@dataclass(frozen=True)
class Problem:
    """What all fits of a run have in common. `rough` ones only label and score, and stop once they cease to gain."""

    likelihood: Likelihood
    tol: float
    max_iter: int
    checkpoint: Checkpoint | None = None
    resolution: Resolution = EXACT  # for the penalty
    pooling: Pooling | None = None
    rough: bool = False

    @property
    def basis(self) -> Basis:
        return self.likelihood.basis

    @property
    def exact(self) -> bool:
        """Whether the M-step is, apart from any penalty."""
        return self.likelihood.exact and not self.pooling

    def pooled(self, statistics: Statistics) -> Statistics:
        return self.pooling.applied(statistics)[0] if self.pooling else statistics

    def components(self, fits: Sequence[Fit]) -> Components:
        """The fits' parameters, to be applied to every observation."""
        return Components.of(self.likelihood, [fit.parameters for fit in fits])

    def penalty(self, fits: Sequence[Fit], statistics: Statistics) -> Penalty | None:
        strengths = np.repeat([fit.smooth for fit in fits], [fit.k for fit in fits])
        if not strengths.any():
            return None
        return self.basis.penalty(statistics.sums, statistics.exposure, strengths, self.resolution)

    def m_step(self, fits: Sequence[Fit], statistics: Statistics, threads: int = 1) -> list[Parameters]:
        """For each fit, from the statistics of all their components."""
        at, statistics = self.components(fits), self.pooled(statistics)
        firsts = [f for f, fit in enumerate(fits) if not f or fit.family is None or fit.family != fits[f - 1].family]
        at = replace(at, families=at.bounds[firsts])
        better = self.likelihood.m_step(at, statistics, self.penalty(fits, statistics), threads)
        return [better[rows] for rows in at.each()]


def run_em(blocks: Blocks, problem: Problem, starts: Sequence[Fit]) -> list[Fit]:
    """Take every fit to convergence, or until it is hopeless or has had `max_iter` rounds."""
    finished: list[Fit] = []
    for batch in _batches(starts, problem.basis):
        fits = problem.checkpoint.resume(batch) if problem.checkpoint else batch
        while live := [fit for fit in fits if not fit.done]:
            count_round()
            _round(blocks, problem, live, fits)
            if problem.checkpoint:
                problem.checkpoint.save(fits)
        finished += fits
    return finished


def winners(fits: Sequence[Fit]) -> dict[int, Fit]:
    """The best fit of each multi-start. A later restart must win by more than rounding error."""
    best: dict[int, Fit] = {}
    for fit in fits:
        leader = best.setdefault(fit.multistart, fit)
        if fit.merit > leader.merit + 1e-6 + 1e-12 * abs(leader.merit):
            best[fit.multistart] = fit
    return best


def _batches(fits: Sequence[Fit], basis: Basis) -> Iterator[list[Fit]]:
    """Consecutive fits that one round has room for, with no multi-start or family cut in two."""
    batch: list[Fit] = []
    entries = 0
    for fit in fits:
        last = batch[-1] if batch else fit
        bound = fit.multistart == last.multistart or (fit.family is not None and fit.family == last.family)
        if not bound and entries > ENTRIES_AT_ONCE:
            yield batch
            batch, entries = [], 0
        batch.append(fit)
        entries += fit.k * basis.fine_size + fit.parameters.packed().size
    if batch:
        yield batch


def _round(blocks: Blocks, problem: Problem, live: list[Fit], everyone: list[Fit]) -> None:
    """An E-step at each live fit's trial parameters, the decision whether to go on, and the M-step for the next."""
    at = Components.of(problem.likelihood, [fit.trial or fit.parameters for fit in live], [fit.subset for fit in live])
    found, priors = blocks.sum(e_step, at), log_prior(at)
    if penalty := problem.penalty(live, problem.pooled(found.statistics)):
        priors -= penalty.at(at.parameters.coefficients)
    objectives = found.log_likelihood + np.add.reduceat(priors, at.bounds[:-1])
    for fit, rows, objective, likelihood in zip(live, at.each(), objectives, found.log_likelihood, strict=True):
        _judge(problem, fit, found.statistics[rows], float(objective), float(likelihood))
    leaders = winners(everyone)
    unsettled = {fit.family for fit in live if not fit.converged} - {None}
    for fit in live:
        settled = fit.converged and fit.family not in unsettled
        if settled or len(fit.history) >= problem.max_iter or _hopeless(fit, leaders[fit.multistart]):
            fit.done, fit.trail, fit.trial = True, [], None
    if moving := [fit for fit in live if not fit.done]:
        first, *rest = (_accelerated(fit) if problem.likelihood.exact else fit.trail.pop() for fit in moving)
        for fit, better in zip(moving, problem.m_step(moving, first.followed_by(*rest), blocks.threads), strict=True):
            fit.trial = better


def _judge(problem: Problem, fit: Fit, statistics: Statistics, objective: float, likelihood: float) -> None:
    """Move the fit to its trial parameters unless they are worse, and apply the stopping rule.

    The penalty's weights, pooling and some likelihoods make the M-step a little inexact. A plain step is then
    always taken, and the fit has converged when the objective stops changing, or stops making new highs.
    """
    gain = objective - fit.objective if fit.history else np.inf
    inexact = bool(fit.smooth or not problem.exact) and not fit.leaping
    # The paper's absolute tolerance up to ten observations, and the same per ten observations beyond that.
    enough = (
        max(fit.slack, problem.likelihood.least_slack)
        * problem.tol
        * max(1.0, statistics.members.sum() / TOLERANCE_PER)
    )
    circling = (
        len(fit.history) > 2 * PACE_ROUNDS
        and max(*fit.history[-PACE_ROUNDS:], objective) < max(fit.history[:-PACE_ROUNDS]) + enough
    )
    settled = abs(gain) <= enough or circling if inexact and not problem.rough else gain <= enough
    fit.converged = bool(settled) and not fit.leaping
    if gain < 0 and not inexact:
        fit.history.append(fit.objective)
        fit.stride = max(fit.stride / 4, 2.0)
    else:
        fit.parameters, fit.log_likelihood, fit.volumes = fit.trial or fit.parameters, likelihood, statistics.volumes
        fit.history.append(objective)
        fit.trail = [statistics] if fit.leaping else [*fit.trail, statistics]
    fit.leaping = False


def _accelerated(fit: Fit) -> Statistics:
    """The statistics for the next M-step: the latest, or after two plain steps an extrapolation along them.

    This is Varadhan and Roland's SQUAREM, applied to the statistics so that the M-step keeps every rate feasible.
    """
    if len(fit.trail) < 3:
        return fit.trail[-1]
    first, second, latest = fit.trail
    fit.trail = [latest]
    step, bend = np.linalg.norm(second.sums - first.sums), np.linalg.norm(latest.sums - 2 * second.sums + first.sums)
    length = min(float(step) / max(float(bend), 1e-100), fit.stride)
    if length == fit.stride:
        fit.stride *= 2
    while length > 1.2:
        leap = first.combine(lambda a, b, c, t=length: a + 2 * t * (b - a) + t**2 * (c - 2 * b + a), second, latest)
        if all(np.all(values >= 0.1 * vars(latest)[name]) for name, values in vars(leap).items() if name != "sums"):
            fit.leaping = True
            return replace(leap, sums=np.maximum(leap.sums, 0.1 * latest.sums))
        length = (length + 1) / 2
    return latest


def _hopeless(fit: Fit, leader: Fit) -> bool:
    if len(fit.history) <= PACE_ROUNDS:
        return False
    reach = HOPELESS * abs(fit.objective - fit.history[-1 - PACE_ROUNDS])
    return leader.merit - fit.merit > reach + (DIP if fit.smooth else 0)
