"""Every name of a released version is still there, and the paper's model gives what it gave."""

import gzip
import json
import re

import pytest

from tests.releases import record

PINS = {path.name[:3]: json.loads(gzip.decompress(path.read_bytes())) for path in record.HERE.glob("*.json.gz")}

NEW_DEFAULTS = (
    r"names/NHPP\w+/(auto|by)/1 ",
    r"/summary/settings/(period was None|empty_days was 'zero')",
    r"runs/(\w*train|\w*predict|auto_cv)/(assignments|summary)/|classifier predict_proba",  # tempered or stacked anew
)

# What each release had wrong, by its path in that release's pin. A correction exempts no other pin.
CORRECTED = {
    "0.1": (r"names/NHPPClassifier/(components|prior)/1 ",),  # their defaults stood for "not given", as None does now
    "0.2": (
        r"names/NHPPClassifier/(components|prior)/1 ",
        r"runs/(auto_train|auto_cv|place_train)/summary/settings/(components|prior) ",  # they were not what was used
    ),
    "0.3": (),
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
    return [
        line for line in found if not any(re.search(pattern, line) for pattern in (*NEW_DEFAULTS, *CORRECTED[release]))
    ]


def test_a_correction_exempts_only_its_own_release():
    found = ["names/NHPPClassifier/prior/1 was 'equal' and is None"]
    assert (uncorrected(found, "0.2"), uncorrected(found, "0.3")) == ([], found)


def test_the_comparison_allows_additions_and_nothing_else():
    assert not list(differences({"a": [1.0, "x"]}, {"a": [1.0 + 1e-9, "x"], "b": 2}))
    assert len(list(differences({"a": [1.0, "x"], "b": 2, "c": [1]}, {"a": [1.001, "y"], "c": [1, 2]}))) == 4


def test_releases_are_reproduced(cli):
    now = record.record()
    assert sorted(PINS) == sorted(CORRECTED)
    for release, pin in PINS.items():
        pinned = {part: {key: pin[part][key] for key in pin[part].keys() & now[part]} for part in ("runs", "python")}
        found = differences(pinned | {"names": pin["names"]}, now, release)
        assert uncorrected(found, release) == []


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in sorted(PINS) for name in PINS[release].get("models", ())]
)
def test_saved_models_predict_as_they_did(cli, release, name):
    model = PINS[release]["models"][name]
    assert list(differences(model["gives"], record.applied(name, model["saved"]))) == []
