"""A job's settings as its run records them."""

from typing import Any

from nhpp_dask.databases.literals import masked_query
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.secrets import redact
from nhpp_dask.settings.jobs import COMMANDS, Job
from nhpp_dask.settings.model import Classifying, Fitting, Splines


def command_of(job: Job) -> str:
    return next(name for name, kind in COMMANDS.items() if kind is type(job))


def settings_as_used(job: Job, model: SavedModel) -> dict[str, Any]:
    """Return the job's settings with the defaults that depend on the data filled in, and with no secret."""
    settings, domain = job.model_dump(), model.mixture.domain
    if isinstance(job, Classifying):
        settings |= job.part(Classifying).resolved(model.recipe.validated).model_dump()
    if isinstance(job, Fitting):
        settings |= {"by": model.mixture.by, "auto": model.recipe.validated}
    if isinstance(job, Splines) and domain.timed:
        settings["basis"] = domain.axis.size
        if domain.calendar and not job.period:
            settings["period"] = {1: "day", 7: "week"}.get(domain.clock_days)
    if isinstance(job, Splines) and domain.place:
        settings |= {"space_basis": domain.place.size, "refine": domain.place.refine}
    if settings.get("model"):
        settings |= model.reading.model_dump()
    settings["alias"] = list(map(redact, settings["alias"]))
    settings["query"] = job.query and masked_query(job.query)
    return settings
