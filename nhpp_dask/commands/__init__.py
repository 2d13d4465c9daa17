"""One function for each command: settings in, a run out. Nothing here prints, exits or starts a process.

This module is light. Each command's own module is imported when it is asked for.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from nhpp_dask.storage import timeouts

if TYPE_CHECKING:
    from nhpp_dask.engine.executor import Executor
    from nhpp_dask.results.run import Run

# Takes a job's `Compute` settings, and whether its events would be better read by processes than by threads.
Connect = Callable[[Any, bool], AbstractContextManager["Executor"]]

_RUNNERS = {
    "inspect": "inspect.run_inspect",
    "demo": "simulated.run_demo",
    "simulate": "simulated.run_simulate",
    "cluster": "cluster.run_cluster",
    "train": "classify.run_classifier",
    "cv": "classify.run_classifier",
    "predict": "predict.run_predict",
    "compare": "compare.run_compare",
    "nightly": "nightly.run_nightly",
    "report": "report.run_report",
}


@dataclass
class Outcome:
    """The run, if the command makes one, and what else a person should be told."""

    run: "Run | None" = None
    notes: list[str] = field(default_factory=list)


def runner(command: str) -> Callable[[Any, Connect], Outcome]:
    module, function = _RUNNERS[command].split(".")
    run = getattr(import_module(f"{__name__}.{module}"), function)

    def within_timeout(job: Any, connect: Connect) -> Outcome:
        with timeouts.at_most(getattr(job, "connect_timeout", timeouts.DEFAULT_SECONDS)):
            return run(job, connect)

    return within_timeout
