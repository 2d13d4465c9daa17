"""`reduce_events`."""

import weakref
from dataclasses import replace
from typing import Any

from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.api.messages import ESTIMATORS_NAMES, errors_reworded, heed
from nhpp_dask.engine.cluster import DaskExecutor
from nhpp_dask.engine.connect import executor_for
from nhpp_dask.errors import InputError
from nhpp_dask.reduction.diary import SAMPLED
from nhpp_dask.reduction.pipeline import reduce_source
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.sources import source_of
from nhpp_dask.runs.suiting import reduce_for
from nhpp_dask.settings.model import Splines
from nhpp_dask.settings.reading import EventFiles, Reading, Window, require_columns
from nhpp_dask.settings.validation import S, from_python


def checked(group: type[S], **values: Any) -> S:
    """With the settings called what the estimators call them."""
    return from_python(group, values, lambda name: ESTIMATORS_NAMES.get(name, name))


class _Options(EventFiles, Reading, Window, Splines):
    """What `reduce_events` takes."""


@errors_reworded()
@one_blas_thread()
def reduce_events(events: Any, *, client: Any = None, like: Any = None, **options: Any) -> Reduced:
    """Read events once, and reduce each observation to what every fit needs.

    Parameters
    ----------
    events : path, glob, URL, a list of them, or a table
        A table may be pandas, Polars, Arrow or Dask. With a database's URL, also give `table` or `query`.
    client : distributed.Client, optional
        Where to run. By default on the client that is open, or else in this process.
    like : fitted estimator, optional
        Prepares the events for this model, with its basis, and with its reading options unless you give others.
    **options
        The flags that `nhpp-dask cluster --help-all` lists under Reading, Window and Basis, with underscores for
        hyphens, such as `id`, `time` and `period`. `window=(start, end)` and `n_basis` are understood too.

    Returns
    -------
    reduced observations
        An `X` for the estimators. It has a length and can be indexed, and `X.ids` says which observation each row of a
        result is.

    Examples
    --------
    >>> import pandas as pd
    >>> from nhpp_dask import reduce_events
    >>> events = pd.DataFrame({"store": ["a", "b"] * 50, "hour": [8.3, 17.4, 9.1, 18.7] * 25})
    >>> X = reduce_events(events, id="store", time="hour", period=24)
    >>> X.ids.store.tolist()
    ['a', 'b']
    """
    if (window := options.pop("window", None)) is not None:
        options["start"], options["end"] = window
    if "n_basis" in options:
        options["basis"] = options.pop("n_basis")
    model = None if like is None else like._saved()
    if model and (clash := sorted(set(options) & set(Splines.model_fields))):
        raise InputError(f"{clash[0]} comes from the model given as `like`. Leave it out.")
    if options.get("value"):
        raise InputError("An estimator has no use for amounts. Give value to run_job, which adds them up.")
    inherited = model.reading.model_dump(exclude={"value", "decimal"}) if model else {}
    chosen = checked(_Options, **{**inherited, **options}, events=events)
    require_columns(chosen)
    source, executor = source_of(chosen), executor_for(client)
    source.check_visible(executor)
    with source.in_snapshot() as source:
        if model:
            data = reduce_for(model, executor, source, chosen.part(Reading), chosen.part(Window), SAMPLED)
        else:
            data = reduce_source(
                executor, source, chosen.part(Reading), chosen.part(Window), chosen.part(Splines), SAMPLED
            )
    heed(data.account.notices, chosen.accept)
    client = weakref.ref(executor.client) if isinstance(executor, DaskExecutor) else None
    return replace(data, client=client, second_pass=None)  # which would keep hold of the frame and the client
