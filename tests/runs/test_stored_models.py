"""Models that releases 0.2 and 0.3 saved, beside what they said of their own simulated events."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from nhpp_dask import load_model, reduce_events

EXAMPLES = Path(__file__).parent / "examples" / "models"
MODELS = {
    f"{path.name[:3]} {name}": model
    for path in sorted(EXAMPLES.glob("*.json.gz"))
    for name, model in json.loads(gzip.decompress(path.read_bytes())).items()
}
EVENTS = {
    "auto_by_rate": "varied",
    "auto_segments": "blends",
    "auto_train": "varied",
    "place_auto": "drivers",
    "marks_auto": "marked",
    "marks_mix": "cases",
    "marks_train": "marked",
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_predicts_what_it_did(name):
    Path("saved.json").write_text(json.dumps(MODELS[name]["saved"]))
    model, events, gave = load_model("saved.json"), EVENTS[name.split()[1]], MODELS[name]["gives"]
    X = reduce_events(EXAMPLES / f"{events}.parquet", like=model)
    assert model.predict(X).tolist() == gave["predict"]
    for method in ("predict_proba", "score_samples", "outlier_scores", "transform"):
        np.testing.assert_allclose(getattr(model, method)(X), gave[method], rtol=1e-5, atol=1e-6)
    t = [[10.0, 50.0], [9.95, 50.02]] if events == "drivers" else [8.0, 12.5, 17.0]
    np.testing.assert_allclose(model.rate(t), gave["rate"], rtol=1e-5, atol=1e-6)
