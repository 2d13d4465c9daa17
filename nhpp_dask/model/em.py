"""The one EM. Many fits (restarts, values of k, classes, folds) advance together, one pass over the blocks a round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import EXACT, Basis
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.bases.penalties import Penalty
from nhpp_dask.model.block import Blocks
from nhpp_dask.model.estep import EVERYONE, EXPECTED, MEMBERS, By, Components, e_step
from nhpp_dask.model.likelihoods.poisson import log_prior, m_step
from nhpp_dask.model.likelihoods.random_effects import EVENTS, Variation
from nhpp_dask.progress import advance

ENTRIES_AT_ONCE = 2**22  # components × fine functions in one round; fits beyond that wait for the next batch
VARIATION_SLACK = 200.0  # Σ settles slowly, long after the memberships have
PACE_ROUNDS = 6  # a restart's pace is measured over this many rounds
HOPELESS = 10  # and it is dropped when this many more such stretches would not bring it level with the leader
DIP = 1.0  # nats that a smoothed leader may still lose, since its M-step is inexact


class Parameters(NamedTuple):
    """Of one mixture. `spreads` has no columns unless its members vary."""

    coefficients: Array
    weights: Array
    spreads: Array = np.zeros((0, 0))


@dataclass
class Fit:
    """One mixture on its way to a local optimum. Fits with the same `race` are restarts of one problem.

    Once `done`, the parameters are those at which `log_likelihood` and `history[-1]` were measured.
    """

    coefficients: Array
    weights: Array
    race: int = 0
    subset: int = EVERYONE
    slack: float = 1.0  # multiplies the tolerance
    smooth: float = 0.0  # the strength of the penalty on roughness
    spreads: Array = field(default_factory=lambda: np.zeros((0, 0)))
    family: int | None = None  # neighbouring fits with the same one share what is common in their variation
    copies: int = 1  # restarts that began from these same labels
    log_likelihood: float = -np.inf
    history: list[float] = field(default_factory=list)  # the objective after each round
    volumes: Array = field(default_factory=lambda: np.zeros(0))  # observed over expected events, by component
    converged: bool = False
    done: bool = False
    trail: list[Array] = field(default_factory=list)  # statistics of consecutive plain steps, to extrapolate from
    trial: list[Array] = field(default_factory=list)  # the parameters to measure in the next round
    leaping: bool = False  # whether `trial` is an extrapolation, which may be turned down
    stride: float = 4.0  # the longest extrapolation allowed

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def objective(self) -> float:
        return self.history[-1]

    @property
    def merit(self) -> float:
        """What restarts are compared by. A penalty is left out, because a fit can spare it by emptying a component."""
        return self.log_likelihood if self.smooth else self.objective

    def afresh(self) -> "Fit":
        """These parameters as a start for other data."""
        return Fit(self.coefficients, self.weights, self.race, self.subset, smooth=self.smooth, spreads=self.spreads)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.coefficients, self.weights, self.spreads)


class Checkpoint(Protocol):
    """Keeps the state of a batch of fits, so that an interrupted run can carry on."""

    def resume(self, fits: list[Fit]) -> list[Fit]:
        """Begin a batch: its saved state if there is one, and otherwise `fits`."""

    def save(self, fits: list[Fit]) -> None:
        """Offer the batch's state after a round."""


@dataclass(frozen=True)
class Problem:
    """What all fits of a run have in common."""

    basis: Basis
    by: By
    tol: float
    max_iter: int
    checkpoint: Checkpoint | None = None
    resolution: Resolution = EXACT  # for the penalty
    variation: Variation | None = None

    @property
    def shaped(self) -> By:
        return "shape" if self.variation else self.by

    def side_by_side(self, parameters: Sequence[Sequence[Array]], subsets: Sequence[int] | None = None) -> Components:
        """The parameters of several mixtures as one set of components."""
        columns = [np.concatenate(column) for column in zip(*(Parameters(*own) for own in parameters), strict=True)]
        bounds = np.cumsum([0, *(len(own[1]) for own in parameters)])
        which = np.full(len(parameters), EVERYONE) if subsets is None else np.array(subsets)
        return Components(self.basis, self.by, columns[0], columns[1], bounds, which, self.variation, columns[2])

    def components(self, fits: Sequence[Fit]) -> Components:
        """The fits' parameters, to be applied to every observation."""
        return self.side_by_side([fit.parameters for fit in fits])

    def penalty(self, fits: Sequence[Fit], table: Array) -> Penalty | None:
        strengths = np.repeat([fit.smooth for fit in fits], [fit.k for fit in fits])
        sums, exposure, _ = np.split(table, np.cumsum([self.basis.fine_size, self.basis.size]), axis=1)
        return self.basis.penalty(sums, exposure, strengths, self.resolution) if strengths.any() else None

    def maximised(self, fits: Sequence[Fit], tables: Sequence[Array], threads: int = 1) -> list[Parameters]:
        """The M-step of each fit, from its statistics."""
        table, current = np.concatenate(tables), self.components(fits)
        solved = m_step(self.basis, self.shaped, table, current.coefficients, threads, self.penalty(fits, table))
        spreads = np.zeros((len(solved), 0))
        if self.variation:
            apart = [f for f, fit in enumerate(fits) if not f or fit.family is None or fit.family != fits[f - 1].family]
            spreads = self.variation.updated(
                self.basis, solved, current.spreads, self.moments(table), current.bounds[apart]
            )
        cuts = current.bounds[1:-1]
        return [
            Parameters(coefficients.copy(), self._weights(own), spread.copy() if self.variation else fit.spreads)
            for fit, coefficients, own, spread in zip(
                fits, np.split(solved, cuts), tables, np.split(spreads, cuts), strict=True
            )
        ]

    def _weights(self, table: Array) -> Array:
        """Segments of a continuum are equally likely. Otherwise small ones form around whatever chance offers."""
        even = self.variation and self.variation.form == "even"
        members = np.ones(len(table)) if even else table[:, MEMBERS] + 1e-12
        return members / members.sum()

    def moments(self, table: Array) -> Array:
        return table[:, self.basis.fine_size + self.basis.size : MEMBERS]

    def batches(self, fits: Sequence[Fit]) -> Iterator[list[Fit]]:
        """Consecutive fits that one round has room for, with no race or family cut in two."""
        batch: list[Fit] = []
        size, width = 0, self.basis.fine_size + (self.variation.width if self.variation else 0)
        for fit in fits:
            bound = batch and (
                fit.race == batch[-1].race or (fit.family is not None and fit.family == batch[-1].family)
            )
            if not bound and size * width > ENTRIES_AT_ONCE:
                yield batch
                batch, size = [], 0
            batch.append(fit)
            size += fit.k
        if batch:
            yield batch


def run_em(blocks: Blocks, problem: Problem, starts: Sequence[Fit]) -> list[Fit]:
    """Take every fit to convergence, or until it is hopeless or has had `max_iter` rounds."""
    finished: list[Fit] = []
    for batch in problem.batches(starts):
        fits = problem.checkpoint.resume(batch) if problem.checkpoint else batch
        while live := [fit for fit in fits if not fit.done]:
            advance("fits", len(finished) + len(fits) - len(live), len(starts))
            _round(blocks, problem, live, fits)
            if problem.checkpoint:
                problem.checkpoint.save(fits)
        finished += fits
    return finished


def winners(fits: Sequence[Fit]) -> dict[int, Fit]:
    """The best fit of each race. A later restart must win by more than rounding error."""
    best: dict[int, Fit] = {}
    for fit in fits:
        leader = best.setdefault(fit.race, fit)
        if fit.merit > leader.merit + 1e-6 + 1e-12 * abs(leader.merit):
            best[fit.race] = fit
    return best


def _round(blocks: Blocks, problem: Problem, live: list[Fit], everyone: list[Fit]) -> None:
    trials = [Parameters(*fit.trial) if fit.trial else fit.parameters for fit in live]
    components = problem.side_by_side(trials, [fit.subset for fit in live])
    statistics = blocks.sum(e_step, components)
    priors = log_prior(components)
    if penalty := problem.penalty(live, statistics.table):
        priors -= penalty.at(components.coefficients)
    objectives = statistics.log_likelihood + np.add.reduceat(priors, components.bounds[:-1])
    for f, (fit, trial) in enumerate(zip(live, trials, strict=True)):
        table = statistics.table[components.bounds[f] : components.bounds[f + 1]].copy()
        _judge(problem, fit, trial, table, float(objectives[f]), float(statistics.log_likelihood[f]))
    leaders = winners(everyone)
    unsettled = {fit.family for fit in live if not fit.converged} - {None}
    for fit in live:
        settled = fit.converged and fit.family not in unsettled
        if settled or len(fit.history) >= problem.max_iter or _hopeless(fit, leaders[fit.race]):
            fit.done, fit.trail, fit.trial = True, [], []
    if moving := [fit for fit in live if not fit.done]:
        tables = [_next_table(problem.basis, fit) for fit in moving]
        for fit, parameters in zip(moving, problem.maximised(moving, tables, blocks.threads), strict=True):
            fit.trial = list(parameters)


def _judge(problem: Problem, fit: Fit, trial: Parameters, table: Array, objective: float, likelihood: float) -> None:
    """Move the fit to its trial parameters unless they are worse, and apply the stopping rule.

    The weights of the penalty, and those of members that vary, make the M-step a little inexact. A plain step is then
    always taken, and the fit has converged when the objective stops changing, or stops making new highs.
    """
    gain = objective - fit.objective if fit.history else np.inf
    inexact = bool(fit.smooth or problem.variation) and not fit.leaping
    # The paper's absolute tolerance up to ten observations, and the same per ten observations beyond that.
    slack = max(fit.slack, VARIATION_SLACK) if problem.variation else fit.slack
    enough = slack * problem.tol * max(1.0, table[:, MEMBERS].sum() / 10)
    circling = (
        len(fit.history) > 2 * PACE_ROUNDS
        and max(*fit.history[-PACE_ROUNDS:], objective) < max(fit.history[:-PACE_ROUNDS]) + enough
    )
    fit.converged = bool(abs(gain) <= enough or circling if inexact else gain <= enough) and not fit.leaping
    if gain < 0 and not inexact:
        fit.history.append(fit.objective)
        fit.stride = max(fit.stride / 4, 2.0)
    else:
        fit.coefficients, fit.weights, fit.spreads = trial
        fit.history.append(objective)
        fit.log_likelihood = likelihood
        events = (
            problem.moments(table)[:, EVENTS] if problem.variation else table[:, : problem.basis.fine_size].sum(axis=1)
        )
        fit.volumes = (events + 1e-9) / (table[:, EXPECTED] + 1e-9)
        fit.trail = [table] if fit.leaping or problem.variation else [*fit.trail, table]
    fit.leaping = False


def _next_table(basis: Basis, fit: Fit) -> Array:
    """The statistics for the next M-step: the latest, or after two plain steps an extrapolation along them.

    This is Varadhan and Roland's SQUAREM, applied to the statistics so that the M-step keeps every rate feasible.
    """
    latest = fit.trail[-1]
    if len(fit.trail) < 3:
        return latest
    first, step, bend = fit.trail[0], fit.trail[1] - fit.trail[0], latest - 2 * fit.trail[1] + fit.trail[0]
    fit.trail = [latest]
    sums = slice(basis.fine_size)
    length = min(float(np.linalg.norm(step[:, sums])) / max(float(np.linalg.norm(bend[:, sums])), 1e-100), fit.stride)
    if length == fit.stride:
        fit.stride *= 2
    while length > 1.2:
        leap = first + 2 * length * step + length**2 * bend
        if np.all(leap[:, basis.fine_size :] >= 0.1 * latest[:, basis.fine_size :]):
            fit.leaping = True
            return np.maximum(leap, 0.1 * latest)
        length = (length + 1) / 2
    return latest


def _hopeless(fit: Fit, leader: Fit) -> bool:
    if len(fit.history) <= PACE_ROUNDS:
        return False
    reach = HOPELESS * abs(fit.objective - fit.history[-1 - PACE_ROUNDS])
    return leader.merit - fit.merit > reach + (DIP if fit.smooth else 0)
