"""What a round costs the driver and the scheduler as blocks grow in number. That is what limits a large cluster."""

import pickle
import time

import numpy as np
from distributed import SchedulerPlugin

from nhpp_dask.engine.blocks import ClusterBlocks
from nhpp_dask.engine.connect import connect
from nhpp_dask.engine.kept import FAN_IN, Kept
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.em import Fit, Problem, run_em
from nhpp_dask.model.estep import e_step
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.reduction.reduced import reduce_arrays
from nhpp_dask.settings.jobs import Compute
from nhpp_dask.simulate import Chain

HEADER = ("Blocks", "Tasks a round", "MB to the driver", "MB made by tasks", "Seconds a round", "Driver's ms a block")
OBSERVATIONS = 1000  # in each block
ROUNDS = 4


class TaskCount(SchedulerPlugin):
    name = "task-count"
    tasks = 0

    def transition(self, key, start, finish, *_, **__):
        self.tasks += (start, finish) == ("processing", "memory")


def _share(seed):
    X = Chain(OBSERVATIONS, 50, 8, overlap=0.5, volume_spread=0, seed=seed).arrays()
    return [reduce_arrays(X, Domain.circle(24, False, 100, 8), 0, 24, True).blocks.block]


def rounds():
    """One fit with k = 8. The driver's time is its CPU time in a round, the scheduler's included."""
    problem = Problem(Poisson(Domain.circle(24, False, 100, 8).basis, "shape"), 0.0, ROUNDS)
    with connect(Compute(workers=2)) as executor:
        counter = TaskCount()
        executor.client.cluster.scheduler.add_plugin(counter)
        for count in (1, 10, 100, 1000):
            kept = Kept(executor, executor.map(_share, range(count)), [[OBSERVATIONS]] * count)
            blocks = ClusterBlocks(kept.joined(kept.shares_to_join()))
            fit = Fit(Parameters(1 + 0.1 * np.random.default_rng(0).random((8, 100)), np.full(8, 1 / 8)))
            size = len(pickle.dumps(blocks.sum(e_step, problem.components([fit])))) / 1e6
            counter.tasks, began, used = 0, time.perf_counter(), time.process_time()
            run_em(blocks, problem, [fit])
            seconds, used, tasks = (
                time.perf_counter() - began,
                time.process_time() - used,
                counter.tasks / len(fit.history),
            )
            gathered = len(blocks.kept.handles)
            while gathered > 2:
                gathered = -(-gathered // FAN_IN)
            shown = f"{gathered * size:.2f}", f"{(tasks - 1) * size:.2f}", f"{seconds / len(fit.history):.3f}"
            yield count, f"{tasks:.0f}", *shown, f"{1000 * used / len(fit.history) / count:.2f}"
