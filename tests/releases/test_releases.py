"""Every result and name of a released version is still there. A later release may add to them."""

import gzip
import json
import re

import pytest

from tests.releases import record

PINS = {path.name[:3]: json.loads(gzip.decompress(path.read_bytes())) for path in record.HERE.glob("*.json.gz")}

TOO_COARSE_OR_TOO_SURE = (
    r"runs/auto_continuum/",  # it took the smallest k that repeated, and not the one that explained most
    r"runs/(auto_segments|nightly_\w+s/runs/[\d-]+)/assignments/(probability|p_\d)/",  # they were surer than right
    r"runs/nightly_\w+s/runs/[\d-]+/steady/evidence/",  # which adds up those probabilities
)

# What each release had wrong, by its path in that release's pin. A correction exempts no other pin.
CORRECTED = {
    "0.1": (
        r"names/NHPPClassifier/(components|prior)/1 ",  # their defaults stood for "not given", as None does now
    ),
    "0.2": (
        r"names/NHPPClassifier/(components|prior)/1 ",
        r"runs/(auto_train|auto_cv|place_train)/summary/settings/(components|prior) ",  # they were not what was used
        r"runs/auto_\w+/summary/selection/table/\d/(log_likelihood|bic|aic|icl) ",  # they were not the model's own
        r"runs/auto_\w+/summary/selection/(table/\d/)?(dispersion|runner_up|heldout|stability) ",  # the rule's workings
        r"runs/auto_range/",  # it found two of the three kinds
        *TOO_COARSE_OR_TOO_SURE,
    ),
    "0.3": TOO_COARSE_OR_TOO_SURE,
}


def differences(pinned, now, path=""):
    if isinstance(pinned, dict) and isinstance(now, dict):
        for key, value in pinned.items():
            yield from differences(value, now[key], f"{path}/{key}") if key in now else [f"{path}/{key} is gone"]
    elif isinstance(pinned, list) and isinstance(now, list) and len(pinned) == len(now):
        for place, pair in enumerate(zip(pinned, now, strict=True)):
            yield from differences(*pair, f"{path}/{place}")
    elif now != (pytest.approx(pinned, rel=1e-5, abs=1e-6) if isinstance(pinned, float) else pinned):
        yield f"{path} was {pinned!r} and is {now!r}"


def uncorrected(found, release):
    return [line for line in found if not any(re.search(pattern, line) for pattern in CORRECTED[release])]


def test_a_correction_exempts_only_its_own_release():
    found = ["runs/auto_range/summary/k was 2 and is 3"]
    assert (uncorrected(found, "0.2"), uncorrected(found, "0.3")) == ([], found)


def test_the_comparison_allows_additions_and_nothing_else():
    assert not list(differences({"a": [1.0, "x"]}, {"a": [1.0 + 1e-9, "x"], "b": 2}))
    assert len(list(differences({"a": [1.0, "x"], "b": 2, "c": [1]}, {"a": [1.001, "y"], "c": [1, 2]}))) == 4


def test_releases_are_reproduced(cli):
    now = record.record()
    assert sorted(PINS) == sorted(CORRECTED)
    assert now["runs"]["auto_range"]["assignments"] == now["runs"]["auto_groups"]["assignments"]
    for release, pin in PINS.items():
        found = differences({part: pin[part] for part in now}, now, release)
        assert uncorrected(found, release) == []


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in sorted(PINS) for name in PINS[release].get("models", ())]
)
def test_saved_models_predict_as_they_did(cli, release, name):
    model = PINS[release]["models"][name]
    assert list(differences(model["gives"], record.applied(name, model["saved"]))) == []
