import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae.exceptions import ClusterWarning
from sklearn_sae.sampling import SurveyDesign

NAMES = "GeneralizedDirect GeneralizedSynthetic GeneralizedExpansion Synthetic SimpleBayes"


@pytest.mark.filterwarnings("error::sklearn_sae.exceptions.ClusterWarning")
@pytest.mark.parametrize("name", NAMES.split())
def test_cell_model_takes_a_designs_weights_and_owns_up_to_its_clusters(name):
    data, model = sae.datasets.make_business_survey(random_state=0), getattr(sae, name)()
    given = data.survey[["industry", "size_class"]], data.survey["turnover"], "industry"
    rows = np.arange(len(data.survey))
    weights = 2.0 + rows % 5
    expected = model.fit(*given, weights).predict(data.frame)
    design = SurveyDesign(weights=weights, strata=rows % 2)
    assert_allclose(model.fit(*given, design=design).predict(data.frame), expected)
    assert not np.allclose(model.fit(*given).predict(data.frame), expected)
    with pytest.warns(ClusterWarning, match="sample_weight=design.weights"):
        model.fit(*given, design=SurveyDesign(weights=weights, clusters=rows // 4))
