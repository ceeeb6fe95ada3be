"""A census with weights is compared in the units that the survey's weights count."""

import numpy as np
import pandas as pd
import pytest

import sklearn_sae as sae


@pytest.mark.filterwarnings("error::sklearn_sae.exceptions.FrameMismatchWarning")
@pytest.mark.parametrize("per_person", [True, False])
def test_census_does_not_differ_from_its_own_sample(per_person):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"d": rng.integers(20, size=20000), "size": rng.geometric(0.3, 20000)})
    census["x"] = census["size"] * 1.0
    chance = np.where(census["size"] < 3, 0.25, 0.05)
    taken = rng.random(20000) < chance
    survey, counts = census[taken], census["size"] if per_person else np.ones(20000)
    y, weights = rng.normal(9, 1, len(survey)), (counts / chance)[taken]
    model = sae.EBP("head_count", threshold=8).fit(survey[["d", "x"]], y, "d", weights)
    frame = sae.DomainFrame.from_units(census, "d", weights="size")
    model.predict(frame)
    row = sae.diagnostics.survey_versus_frame(model, frame).loc["x"]
    variance = np.cov(census["x"], aweights=counts, ddof=0)
    assert row["frame_mean"] == pytest.approx(np.average(census["x"], weights=counts))
    assert row["frame_std"] == pytest.approx(np.sqrt(variance))
    assert not row["differs"]
