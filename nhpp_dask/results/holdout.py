"""What --holdout adds to a run."""

from nhpp_dask.analysis.profiles.holdout import METHODS, Scores, fit_methods, score_methods
from nhpp_dask.errors import InputError
from nhpp_dask.events.window import describe_moment
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.profiles import hour_mask, profiler_of
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Holdout, Lead, Method

CLEAR = 2.0  # standard errors
NOTABLE = 1e-3  # nats an event
# What each of our methods is set against: the usual ways of serving the same purpose.
RIVALS = {"groups": ("everyone", "kmeans"), "profiles": ("everyone", "kmeans", "own_histogram")}


def holdout_section(whole: Reduced, earlier: Placement, best_hour: str | None, seed: int) -> Section:
    """Score a fit to the `earlier` days, and its alternatives, on the days that only the `whole` has."""
    training, profiler = earlier.data, profiler_of(earlier)
    methods = fit_methods(training, profiler, hour_mask(best_hour or "any", len(profiler.slots)), seed)
    scores = score_methods(methods, training, earlier.placed.derive(getattr, "labels"), whole)
    start, end = (str(describe_moment(edge, True)) for edge in (training.account.end, whole.account.end))
    if not scores.events:
        raise InputError(
            f"Nobody who has events before {start[:10]} has any after it, so --holdout has nothing to score. Check "
            "--id, or hold out other days."
        )
    means, shares = scores.log_likelihoods / scores.events, scores.best_hour_events / scores.events
    holdout = Holdout(
        start=start,
        end=end,
        members=scores.members,
        events=int(scores.events),
        k=len(earlier.sizes),
        shrinkage=methods.shrinkage,
        methods=[
            Method(method=name, log_likelihood=float(mean), best_hour_share=float(share))
            for name, mean, share in zip(METHODS, means, shares, strict=True)
        ],
        leads={method: _lead(scores, method, rivals) for method, rivals in RIVALS.items()},
    )
    return Section({"holdout": holdout})


def _lead(scores: Scores, method: str, rivals: tuple[str, ...]) -> Lead:
    """Set a method against the best of its rivals."""
    rival = max(rivals, key=lambda name: scores.log_likelihoods[METHODS.index(name)])
    lead, error = scores.lead(method, rival)
    if scores.members < 2 or abs(lead) <= max(CLEAR * error, NOTABLE):
        return Lead(against=rival, lead=lead, error=error, verdict="level")
    return Lead(against=rival, lead=lead, error=error, verdict="better" if lead > 0 else "worse")
