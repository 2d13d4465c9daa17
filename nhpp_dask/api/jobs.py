"""Whole jobs from Python. They run the functions that the command line runs."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import pyarrow as pa

from nhpp_dask import json_log
from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.api.job_file import EXISTING, LOCAL, checked_job, read_job
from nhpp_dask.api.messages import errors_reworded, for_jobs, in_keywords, warn
from nhpp_dask.api.results import Results
from nhpp_dask.commands import Connect, runner
from nhpp_dask.engine.connect import connect, executor_for
from nhpp_dask.errors import HeldBack, InputError, suggestion
from nhpp_dask.notices import unaccepted
from nhpp_dask.progress import hushed, logging_to
from nhpp_dask.runs.stored import read_run
from nhpp_dask.settings.jobs import COMMANDS
from nhpp_dask.settings.validation import given_values
from nhpp_dask.settings.values import Fitted


def run_job(job: str | os.PathLike[str], subject: Any = None, /, *, client: Any = None, **settings: Any) -> Any:
    """Run a command or a job file.

    Parameters
    ----------
    job : str or path
        A command's name, or a job file.
    subject : optional
        The command's positional argument, which is usually the events: paths, globs or URLs, or a data frame.
    client : distributed.Client, optional
        Where to run. By default on the client that is open, or else in this process. Only `workers=` starts processes.
    **settings
        The command's flags, with underscores for hyphens. They override those of a job file. `labels`, `roster` and the
        like may be data frames in place of paths. `model` may be a run or a fitted estimator, and `names` a dictionary
        from each group's number or label to its name. Without `out` nothing is written.

    Returns
    -------
    run
        It has the frames `assignments`, `groups` and `rates`, the dict `summary`, the fitted `model`, its `folder`, and
        `report(path)`. `folds`, `changes`, `alerts`, `incidents`, `profiles`, `values` and `comparison` are frames if
        the run has them, and otherwise None. `inspect` returns its text, and `simulate` None.

    Raises
    ------
    InputError
        The input or the settings are wrong.
    HeldBack
        A nightly gate held the run.
    Locked
        Another nightly run is at work.
    RunError
        The base class of the three above. It is raised itself when the cluster, the storage or a database fails.

    Examples
    --------
    >>> import pandas as pd
    >>> from nhpp_dask import run_job
    >>> events = pd.DataFrame({"store": ["a", "b"] * 50, "hour": [8.3, 17.4, 9.1, 18.7] * 25})
    >>> run = run_job("cluster", events, id="store", time="hour", period=24, k=2)
    >>> run.assignments.cluster.tolist()
    [0, 1]
    """
    command, saved, file = _named(os.fspath(job))
    given = given_values(settings)
    given |= {name: convert(given[name]) for name, convert in _FROM_OBJECTS.items() if name in given}
    if subject is not None:
        positional = getattr(COMMANDS[command], "positional", None)
        if positional is None or positional in given:
            raise InputError(f"Give {positional} once." if positional else f"{command} takes keywords only.")
        given[positional] = subject
    if client is not None:
        if clash := sorted(given.keys() & (LOCAL | EXISTING)):
            raise InputError(f"client and {clash[0]} both say where to run. Give one of them.")
        saved = {key: value for key, value in saved.items() if key not in LOCAL | EXISTING}
    checked: Any = checked_job(command, saved, given, file)
    if getattr(checked, "memory_limit", None) and not checked.workers:
        raise InputError("memory_limit is for each local worker, and none is started without workers. Give both.")
    try:
        with _logging(checked.log_format), hushed(checked.quiet), errors_reworded(for_jobs), one_blas_thread():
            outcome = runner(command)(checked, _connecting(client))
    except HeldBack as held:
        held.run = held.run and Results(held.run)
        raise
    if command == "inspect":
        return "\n".join(outcome.notes)
    if (run := outcome.run) and command != "report":
        warn(unaccepted(run.notices, run.model.reading.accept), in_keywords)
    return run and Results(run)


def load_run(path: str | os.PathLike[str]) -> Results:
    """Open a saved run.

    Parameters
    ----------
    path : path or URL
        A run folder or a nightly folder. Of a nightly folder, the run that `latest.json` names is opened.

    Returns
    -------
    run
        It is the same kind of object that `run_job` returns.

    Examples
    --------
    >>> import pandas as pd
    >>> from nhpp_dask import load_run, run_job
    >>> events = pd.DataFrame({"store": ["a", "b"] * 50, "hour": [8.3, 17.4, 9.1, 18.7] * 25})
    >>> _ = run_job("cluster", events, id="store", time="hour", period=24, k=2, out="run")
    >>> load_run("run").summary["events"]
    100
    """
    return Results(read_run(os.fspath(path)))


def _model_from(given: Any) -> Any:
    """Return the model of a run or a fitted estimator as a setting. Anything else is left to be checked as a path."""
    if isinstance(given, Results):
        return Fitted(given._run.model, given.folder or "<run>")
    return Fitted(given._saved(), "<estimator>") if hasattr(given, "_saved") else given


def _names_from(given: Any) -> Any:
    """Return a dictionary of names as the table that --names takes."""
    if not isinstance(given, Mapping):
        return given
    names = [None if name is None else str(name) for name in given.values()]
    return pa.table({"cluster": pa.array(map(str, given), pa.string()), "name": pa.array(names, pa.string())})


_FROM_OBJECTS = {"model": _model_from, "names": _names_from}


def _named(job: str) -> tuple[str, dict[str, Any], str | None]:
    """The command, and the settings and the path of its job file."""
    if job in COMMANDS:
        return job, {}, None
    if job.isidentifier() and not os.path.exists(job):
        raise InputError(
            f"There is no command or job file {job!r}.{suggestion(job, list(COMMANDS))} "
            f"The commands are {', '.join(COMMANDS)}."
        )
    return *read_job(job), job


def _logging(log_format: str) -> AbstractContextManager[None]:
    """As text, the log is left to the caller's own set-up of `logging`."""
    return logging_to(json_log.Objects()) if log_format == "json" else nullcontext()


def _connecting(client: Any) -> Connect:
    if client is not None:
        return lambda compute, _: nullcontext(executor_for(client, compute))
    return lambda compute, _: connect(compute, partial(executor_for, None, compute))
