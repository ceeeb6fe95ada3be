"""What all five unit-level models do with clusters, in the survey and in the frame."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score

import sklearn_sae as sae
from sklearn_sae.exceptions import ClusterWarning
from tests import dense_two_level as dense

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
DATA = dense.population(14, sd=(0.7, 0.8, 1), size=(8, 20))
CENSUS = DATA.units[["domain", "cluster", *dense.FEATURES]]
MODELS = {
    "EBLUP": sae.EBLUP,
    "EBP": lambda **options: sae.EBP("head_count", 4.5, **options),
    "LogisticEBP": sae.LogisticEBP,
    "RobustEBLUP": sae.RobustEBLUP,
    "MixedEffectsRegressor": lambda **options: sae.MixedEffectsRegressor(
        LinearRegression(), cv=2, **options
    ),
}
FEW = {"n_resamples": 4, "level": 0.5, "random_state": 0}
each_model = pytest.mark.parametrize("name", MODELS)


def fitted(name="EBLUP", data=DATA, options=None, **arguments):
    y = (data.y < 4.5) * 1.0 if name == "LogisticEBP" else data.y
    return MODELS[name](**options or {}).fit(data.X, y, **arguments or {"clusters": data.clusters})


@each_model
def test_clusters_come_from_either_argument_and_can_be_set_aside(name):
    design = sae.sampling.SurveyDesign(weights=np.full(len(DATA.y), 3.0), clusters=DATA.clusters)
    model = fitted(name)
    assert model.sigma2_cluster_ > 0
    assert list(model.clusters_) == sorted(set(DATA.clusters))
    assert_allclose(
        fitted(name, design=design).predict(DATA.frame), model.predict(DATA.frame), rtol=1e-6
    )
    one_level = fitted(name, options={"cluster_effects": False})
    assert one_level.sigma2_cluster_ == 0
    with pytest.warns(ClusterWarning, match="fitted without any"):
        assert_allclose(
            one_level.predict(DATA.frame), fitted(name, clusters=None).predict(DATA.frame)
        )


@each_model
def test_clusters_add_up_to_their_domains(name):
    model = pickle.loads(pickle.dumps(fitted(name)))
    table = sae.estimate(model, DATA.frame, by="cluster", **FEW)
    sizes = DATA.units.groupby("cluster").agg(
        N=("y", "size"), n=("sampled", "sum"), domain=("domain", "first")
    )
    assert_allclose(table[["N", "n"]], sizes[["N", "n"]])
    assert table["in_sample"].tolist() == (sizes["n"] > 0).tolist()
    assert_allclose(
        table["total"].groupby(sizes["domain"]).sum(), model.predict(DATA.frame) * DATA.frame.sizes
    )
    assert table["mse"][table["in_sample"]].mean() < table["mse"][~table["in_sample"]].mean()


@each_model
def test_one_seed_gives_one_table_in_any_row_order(name):
    shuffled = DATA.units.sample(frac=1, random_state=0)
    other = dense.as_data(shuffled.assign(cluster=999 - shuffled["cluster"]))
    first, second = (
        sae.estimate(fitted(name, d), d.frame, mse="bootstrap", **FEW) for d in (DATA, other)
    )
    assert_allclose(first[["estimate", "mse"]], second[["estimate", "mse"]], rtol=1e-4)


def test_estimates_by_cluster_are_the_best_linear_ones():
    model = fitted()
    slow = dense.Dense(DATA, model.sigma2_u_, model.sigma2_cluster_, model.sigma2_e_)
    expected = pd.Series(slow.predictor() @ DATA.y).groupby(DATA.units["cluster"]).mean()
    table = sae.estimate(model, DATA.frame, by="cluster")
    assert_allclose(table["estimate"], expected)
    drawn = sae.estimate(model, DATA.frame, by="cluster", mse="bootstrap", random_state=0)
    assert drawn["mse"].sum() == pytest.approx(table["mse"].sum(), rel=0.08)


@pytest.mark.parametrize(
    "benchmark", ["Ratio", "VarianceWeighted", "PfeffermannBarnard", "PSW", "MLC"]
)
def test_every_benchmark_follows_and_reaches_the_clusters(benchmark):
    steps, total = [sae.EBLUP()], 1.03 * (DATA.units["y"].sum() + 10 * len(CENSUS))
    steps = [sae.LogTransform(), *steps, sae.BackTransform()] if benchmark == "MLC" else steps
    model = sae.make_pipeline(*steps, getattr(sae, f"{benchmark}Benchmark")(total))
    model.fit(DATA.X, DATA.y + 10, clusters=DATA.clusters)
    domains, clusters = (sae.estimate(model, DATA.frame, by=by, **FEW) for by in (None, "cluster"))
    assert domains["total"].sum() == pytest.approx(total)
    assert_allclose(
        clusters["total"].groupby(CENSUS.groupby("cluster")["domain"].first()).sum(),
        domains["total"],
    )
    assert (domains["mse"] > 0).all()


def test_a_number_of_clusters_stands_for_equal_ones():
    data = dense.population(size=(9, 10))
    model, means = fitted(data=data), data.frame.to_pandas().assign(M=data.frame.n_clusters)
    counted = sae.estimate(model, sae.DomainFrame(means, n_clusters="M"))
    pd.testing.assert_frame_equal(counted, sae.estimate(model, data.frame))
    with pytest.warns(ClusterWarning, match="does not say how many clusters"):
        guessed = sae.estimate(model, means)
    assert guessed["mse"].mean() > counted["mse"].mean()


def test_counts_and_files_give_the_same_frame(tmp_path):
    model, path = fitted("EBP"), tmp_path / "census.parquet"
    CENSUS.sample(frac=1, random_state=0).to_parquet(path, row_group_size=100)
    empty = CENSUS.iloc[:1].assign(cluster=-1, N=0)
    frames = [
        sae.DomainFrame.from_units(path, "domain", cluster="cluster"),
        sae.DomainFrame.from_counts(
            pd.concat([CENSUS.assign(N=1), empty]), "domain", cluster="cluster"
        ),
    ]
    for frame in frames:
        assert_allclose(frame.n_clusters, DATA.frame.n_clusters)
        for by in (None, "cluster"):
            found, expected = (sae.estimate(model, f, mse=None, by=by) for f in (frame, DATA.frame))
            assert_allclose(found["estimate"], expected["estimate"])


def test_a_label_in_several_domains_is_a_cluster_in_each():
    first = DATA.units.groupby("domain")["cluster"].transform("min")
    renumbered = dense.as_data(DATA.units.assign(cluster=DATA.units["cluster"] - first))
    table = sae.estimate(fitted(data=renumbered), renumbered.frame, by="cluster")
    assert table.index.names == ["domain", "cluster"]
    assert_allclose(table["estimate"], sae.estimate(fitted(), DATA.frame, by="cluster")["estimate"])


def test_new_units_get_their_clusters_effect():
    X = DATA.survey.set_index("domain")[[*dense.FEATURES, "cluster"]]
    model = sae.EBLUP().fit(X, DATA.y, clusters="cluster")
    effects = pd.Series(model.cluster_effects_, model.clusters_)[DATA.clusters]
    assert_allclose(model.predict(X) - model.predict(X.assign(cluster=-1)), effects)
    folds = KFold(4, shuffle=True, random_state=0)
    with_clusters = cross_val_score(
        sae.EBLUP(), X, DATA.y, cv=folds, params={"clusters": "cluster"}
    )
    assert with_clusters.mean() > cross_val_score(sae.EBLUP(), DATA.X, DATA.y, cv=folds).mean()


def test_labels_that_disagree_are_named():
    named = sae.DomainFrame.from_units(
        CENSUS.assign(cluster="v" + CENSUS["cluster"].astype(str)), "domain", cluster="cluster"
    )
    with pytest.raises(ValueError, match="nearly match"):
        fitted(clusters=[f"V{c}" for c in DATA.clusters]).predict(named)
    lost = fitted(clusters=np.where(DATA.clusters == DATA.clusters[0], 999, DATA.clusters))
    with pytest.warns(ClusterWarning, match="1 sampled cluster of .* cannot be found.*999"):
        assert_allclose(lost.predict(DATA.frame), fitted().predict(DATA.frame), atol=0.2)
    with pytest.raises(ValueError, match="every sampled cluster"):
        sae.estimate(lost, DATA.frame, by="cluster")
    short = CENSUS[(CENSUS["cluster"] != DATA.clusters[0]) | ~CENSUS.duplicated("cluster")]
    with pytest.raises(ValueError, match="fewer units than the survey in 1 cluster"):
        fitted().predict(sae.DomainFrame.from_units(short, "domain", cluster="cluster"))
    with pytest.raises(ValueError, match="need a model with cluster effects"):
        sae.estimate(fitted(clusters=None), DATA.frame, by="cluster")
    with pytest.raises(ValueError, match="n_clusters is below"):
        fitted().predict(sae.DomainFrame(DATA.frame.to_pandas().assign(M=1), n_clusters="M"))
    with pytest.raises(ValueError, match="between 1 and the domain's size"):
        sae.DomainFrame(DATA.frame.to_pandas().assign(M=1e6), n_clusters="M")


@each_model
def test_levels_that_cannot_be_told_apart_are_reported(name):
    one_level = fitted(name, clusters=None)
    with pytest.warns(ClusterWarning, match="Every domain has one sampled cluster"):
        model = fitted(name, clusters=DATA.X.index.to_numpy())
    assert (
        model.sigma2_u_ == model.sigma2_cluster_ == pytest.approx(one_level.sigma2_u_ / 2, rel=0.01)
    )
    with pytest.warns(ClusterWarning, match="Every cluster has one sampled unit"):
        assert fitted(name, clusters=np.arange(len(DATA.y))).sigma2_u_ == one_level.sigma2_u_


def test_replicate_weights_show_no_clusters():
    design = sae.sampling.SurveyDesign(weights=DATA.weights, clusters=DATA.clusters)
    with pytest.warns(ClusterWarning, match="replicates show no clusters"):
        model = fitted(design=design.to_replicates("jk1"))
    assert_allclose(model.coef_, fitted(sample_weight=DATA.weights).coef_)


@pytest.mark.parametrize("weights", [None, DATA.weights])
def test_robust_fit_without_clipping_is_maximum_likelihood(weights):
    arguments = {"clusters": DATA.clusters, "sample_weight": weights}
    robust, plain = (
        fitted("RobustEBLUP", options={"k": 1e3}, **arguments),
        fitted(options={"method": "ml"}, **arguments),
    )
    assert_allclose(robust.predict(DATA.frame), plain.predict(DATA.frame), rtol=1e-7)
    assert_allclose(
        *(each.summary().coefficients["std_error"] for each in (robust, plain)), rtol=1e-5
    )


def test_robust_fit_solves_its_dense_equations_and_resists_an_outlier():
    y = DATA.y.copy()
    y[0] += 100
    model = sae.RobustEBLUP().fit(DATA.X, y, clusters=DATA.clusters)
    variances = model.sigma2_u_, model.sigma2_cluster_, model.sigma2_e_
    slow, limit = dense.Dense(DATA, *variances), model.k * np.sqrt(sum(variances))
    scores = slow.inverse @ np.clip(y - slow.Xs @ [model.intercept_, *model.coef_], -limit, limit)
    assert_allclose(slow.Xs.T @ scores, 0, atol=1e-5)
    for labels in (DATA.X.index.to_numpy(), DATA.clusters, np.arange(len(y))):
        same = labels[:, None] == labels
        assert scores @ same @ scores == pytest.approx(
            0.710165 * np.sum(slow.inverse * same), rel=1e-4
        )
    assert_allclose(
        model.predict(DATA.frame)[2:], fitted("RobustEBLUP").predict(DATA.frame)[2:], atol=0.1
    )


def test_logistic_fit_is_the_peak_of_a_plainly_integrated_likelihood():
    model, y = fitted("LogisticEBP", options={"n_nodes": 60}), DATA.y < 4.5
    nodes, mass = np.polynomial.hermite_e.hermegauss(50)
    mass, domain = mass / mass.sum(), DATA.survey.groupby("cluster")["domain"].first()
    by_cluster, by_domain = (
        pd.get_dummies(each).to_numpy(float).T for each in (DATA.clusters, domain)
    )

    def terms(at):
        logit = (
            (at[0] + DATA.X.to_numpy() @ at[1:3])[:, None, None]
            + at[3] * nodes[:, None]
            + at[4] * nodes
        )
        logs = -np.logaddexp(0, np.where(y[:, None, None], -logit, logit))
        return np.exp(by_domain @ np.log(np.exp(np.tensordot(by_cluster, logs, 1)) @ mass)) * mass

    def log_likelihood(at):
        return np.log(terms(at).sum(axis=1)).sum()

    at = np.array(
        [model.intercept_, *model.coef_, model.sigma2_u_**0.5, model.sigma2_cluster_**0.5]
    )
    assert model.summary().statistics["log_likelihood"] == pytest.approx(
        log_likelihood(at), abs=1e-4
    )
    rises = [log_likelihood(at + h) - log_likelihood(at - h) for h in 1e-4 * np.eye(5)]
    assert_allclose(np.array(rises) / 2e-4, 0, atol=2e-3)
    assert_allclose(
        model.random_effects_, at[3] * terms(at) @ nodes / terms(at).sum(axis=1), atol=1e-4
    )


def test_laplace_agrees_with_lme4(reference):
    survey, expected = reference("twofold/sample.csv"), reference("twofold/fit.json")["logistic"]
    model = sae.LogisticEBP(n_nodes=1)
    model.fit(
        survey[["county", "cluster", "meals", "ell"]],
        survey["met_target"],
        "county",
        clusters="cluster",
    )
    assert_allclose(model.coef_, list(expected["coef"].values()), rtol=1e-4)
    assert_allclose(
        [model.sigma2_u_, model.sigma2_cluster_],
        [expected["sigma2_u"], expected["sigma2_cluster"]],
        rtol=1e-4,
    )
    modes = reference("twofold/expected_cluster_effects.csv").set_index("cluster")["logistic"]
    assert_allclose(model.cluster_effects_, modes[model.clusters_], atol=1e-5)
