"""What a night takes over from the previous run: the settings that it leaves out, and the model to fit again."""

import numpy as np

from nhpp_dask.model.domain import Domain
from nhpp_dask.model.ensemble import Model
from nhpp_dask.nightly import changes
from nhpp_dask.nightly.matching import can_start_from
from nhpp_dask.notices import Notice
from nhpp_dask.results.run import Run
from nhpp_dask.settings.jobs import NightlyJob

INHERITED = ("auto", "by", "k", "empty_days")
DECIDING = ("auto", "by", "k", "select", "smooth", "model")  # a change of any of these is a decision to choose afresh


def with_inherited_settings(job: NightlyJob, previous: Run | None) -> NightlyJob:
    """Return the job with the folder's own values, in place of today's defaults, for what it does not state."""
    if not previous or job.model or previous.applies_model:
        return job
    before = previous.summary["settings"]
    return job.model_copy(update={name: before[name] for name in INHERITED if name not in job.model_fields_set})


def incumbent_of(previous: Run | None, job: NightlyJob, domain: Domain) -> tuple[Model | None, list[Notice]]:
    """Return the previous run's model if tonight is to carry it on, and what to say of that."""
    if not previous:
        return None, []
    before = previous.model.mixture
    notices = changes.of_marks(before.domain.marks, domain.marks)
    if job.refit:
        return None, notices

    earlier, now = previous.summary["settings"], job.model_dump() | {"by": job.clusters_by}
    if changed := [name for name in DECIDING if earlier[name] != now[name]]:
        cause = f"The setting {changed[0]} has changed since the previous run"
    elif not can_start_from(before.domain, domain):
        cause = "The period, the basis or the marks have changed since the previous run"
    elif has_retired_kind(previous):
        message = "The previous run's kind of clusters is no longer fitted, so its members were regrouped once."
        return previous.model, [*notices, Notice("fitted_afresh", message)]
    else:
        return previous.model, notices
    afresh = Notice("fitted_afresh", f"{cause}, so the clusters were found afresh. Their numbers follow their members.")
    return None, [*notices, afresh]


def has_retired_kind(run: Run) -> bool:
    """Whether its clusters are by clumps, or of several components each, as only those of release 0.4 can be."""
    model = run.model
    return bool(model.chosen and model.chosen.get("clumps")) or len(model.mixture.groups) > len(model.mixture.names)


def is_same_model(previous: Run, model: Model) -> bool:
    """Whether the previous run's groups are this very model's."""
    return np.array_equal(previous.model.mixture.parameters.coefficients, model.mixture.parameters.coefficients)
