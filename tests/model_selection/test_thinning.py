import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sklearn_sae as sae
from sklearn_sae import CountEBP, FayHerriot, MultivariateFayHerriot, RaoYu
from sklearn_sae.carriers.reading import read_sample
from sklearn_sae.model_selection import compare
from sklearn_sae.model_selection._thinning import thinned

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


def rates(count=40, seed=4):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=count), rng.integers(20, 60, count)
    truth = special.expit(0.8 * x - 2.7 + rng.normal(0, 0.4, count))
    table = pd.DataFrame({"x": x, "n": n, "truth": truth, "hits": rng.binomial(n, truth)})
    return table.eval("p = hits / n\nv = p * (1 - p) / (n - 1)").rename_axis("area")


def test_every_scale_is_judged_though_thinning_leaves_its_range():
    table = rates().query("v > 0")
    chain = list(zip(table.index, table.index[1:], strict=False))
    models = {scale: FayHerriot(scale=scale) for scale in ("log", "logit", "arcsine")}
    models["spatial"] = sae.SpatialFayHerriot(chain, scale="arcsine", structure="bym2")
    models["robust"] = sae.RobustFayHerriot(scale="logit")
    result = compare(models, table[["x"]], table["p"], table, sampling_variance=table["v"])
    assert (result["difference"] < table["v"].mean() / 2).all()


@pytest.mark.parametrize(
    ("y", "argument", "model"),
    [
        ("hits", "exposure", CountEBP()),
        ("hits", "exposure", CountEBP("binomial")),
        ("p", "effective_sample_size", FayHerriot()),
    ],
)
def test_criterion_of_counts_is_unbiased_for_a_known_error(y, argument, model):
    table, rng = rates(4000), np.random.default_rng(0)
    if model.get_params().get("family") == "poisson":
        table["hits"] = rng.poisson(table["n"] * table["truth"])
    sample = read_sample(table[["x"]], table[y], owner="test", **{argument: table["n"]})
    parts, criterion = thinned(sample, sae.DomainFrame(table), [model], 5, rng)
    # The training estimates' own error is known, and they are independent of those held out.
    trained = np.array([part.sample.y for part in parts])
    found = criterion.errors(trained - criterion.held_out).sum(axis=0).mean()
    assert_allclose(found, np.mean((trained - table["truth"].to_numpy()) ** 2), rtol=0.12)


@pytest.mark.parametrize(("y", "argument"), [("hits", "exposure"), ("p", "effective_sample_size")])
def test_models_of_counts_and_of_rates_meet_in_one_table(y, argument):
    table = rates(60)
    models = {"counts": CountEBP("binomial"), "logit": FayHerriot(scale="logit")}
    result = compare(models, table[["x"]], table[y], table, **{argument: table["n"]})
    assert result["difference"].max() < table["v"].mean() / 20


def test_a_model_of_all_periods_beats_one_of_the_last():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"d": np.repeat(range(400), 4), "t": [1, 2, 3, 4] * 400, "v": 2.0})
    table["y"] = rng.normal(np.repeat(rng.normal(size=400), 4), np.sqrt(2))
    frame, models = pd.DataFrame({"d": range(400)}), {"one": FayHerriot(), "all": RaoYu()}
    result = compare(models, table, "y", frame, groups="d", time="t", sampling_variance="v")
    assert result["verdict"].to_dict() == {"all": "best", "one": "worse"}


def test_a_precise_related_indicator_is_seen_to_help():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=400)
    table = pd.DataFrame({"d": range(400), "va": 2.0, "vb": 0.05})
    table["a"], table["b"] = rng.normal(effects, 2**0.5), rng.normal(effects, 0.3)
    table.loc[:4, "a"] = np.nan
    models = {"one": FayHerriot(), "both": MultivariateFayHerriot()}
    result = compare(models, table, ["a", "b"], table, groups="d", sampling_variance=["va", "vb"])
    assert result["verdict"].to_dict() == {"both": "best", "one": "worse"}
    assert result.attrs["n_domains"] == 395


def test_an_unknown_argument_is_refused():
    table = rates()
    with pytest.raises(TypeError, match="'exposures'"):
        compare({"counts": CountEBP()}, table[["x"]], table["hits"], table, exposures=table["n"])
