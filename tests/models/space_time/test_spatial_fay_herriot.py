import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

from sklearn_sae import (
    BackTransform,
    DomainFrame,
    FayHerriot,
    LogTransform,
    RatioBenchmark,
    SmallAreaWarning,
    SpatialFayHerriot,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import collect_warnings

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")

SIDE = 9
COUNT = SIDE**2 + 2  # the last two are islands
LABELS = pd.Index([f"area {i}" for i in range(COUNT)], name="area")
CELLS = np.array(np.divmod(np.arange(SIDE**2), SIDE)).T
LINKS = np.pad(np.abs(CELLS[:, None] - CELLS).sum(axis=2) == 1, (0, 2)) * 1.0
W = LINKS / np.maximum(LINKS.sum(axis=1, keepdims=True), 1)
MATRIX = pd.DataFrame(LINKS, LABELS, LABELS)
PAIRS = [(LABELS[i], LABELS[j]) for i, j in zip(*np.nonzero(np.triu(LINKS)), strict=True)]
SAMPLED = np.arange(COUNT) % 9 != 1


def make_areas(seed=0, sigma=1.0):
    rng = np.random.default_rng(seed)
    x, variance = rng.normal(size=COUNT), rng.uniform(0.2, 1, COUNT)
    effects = np.linalg.solve(np.eye(COUNT) - 0.6 * W, rng.normal(0, sigma, COUNT))
    direct = 20 + x + effects + rng.normal(0, np.sqrt(variance))
    columns = {
        "x": x,
        "direct": direct,
        "variance": variance,
        "N": 100,
        "zone": np.arange(COUNT) // 30,
    }
    return pd.DataFrame(columns, LABELS)


def fitted(model, areas):
    return model.fit(areas[["x"]], areas["direct"], sampling_variance=areas["variance"])


class Dense:
    """The textbook formulas, with derivatives by finite differences."""

    def __init__(self, areas):
        self.X = np.column_stack([np.ones(COUNT), areas["x"]])
        self.y, self.psi = areas.loc[SAMPLED, ["direct", "variance"]].to_numpy().T

    def G(self, theta):
        lag = np.eye(COUNT) - theta[1] * W
        return theta[0] * np.linalg.inv(lag.T @ lag)

    def V(self, theta):
        return self.G(theta)[SAMPLED][:, SAMPLED] + np.diag(self.psi)

    def B(self, theta):
        return self.G(theta)[:, SAMPLED] @ np.linalg.inv(self.V(theta))

    def g1(self, theta):
        return np.diag(self.G(theta) - self.B(theta) @ self.G(theta)[SAMPLED])

    def gls(self, theta):
        X, inverse = self.X[SAMPLED], np.linalg.inv(self.V(theta))
        Q = np.linalg.inv(X.T @ inverse @ X)
        return Q @ X.T @ inverse @ self.y, Q, inverse

    def loglik(self, theta, method):
        coef, Q, _ = self.gls(theta)
        full = stats.multivariate_normal(self.X[SAMPLED] @ coef, self.V(theta)).logpdf(self.y)
        return full + (method == "reml") * np.linalg.slogdet(Q)[1] / 2

    def slopes(self, function, theta):
        return np.array(
            [(function(theta + h) - function(theta - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
        )

    def estimate(self, theta, method):
        (coef, Q, inverse), X, B = self.gls(theta), self.X[SAMPLED], self.B(theta)
        P = inverse - inverse @ X @ Q @ X.T @ inverse
        dV, dB = self.slopes(self.V, theta), self.slopes(self.B, theta)
        noise = np.linalg.inv(np.einsum("kij,lji->kl", P @ dV, P @ dV) / 2)
        exposure, rest = self.X - B @ X, np.eye(COUNT) - B @ np.eye(COUNT)[SAMPLED]
        g3 = np.einsum("kl,kij,lij->i", noise, dB @ self.V(theta), dB)
        ddG = self.slopes(lambda at: self.slopes(self.G, at), theta)
        g4 = np.diag(rest @ np.tensordot(noise, ddG) @ rest.T) / 2
        mse = self.g1(theta) + np.diag(exposure @ Q @ exposure.T) + 2 * g3 - g4
        if method == "ml":
            bias = -noise @ np.einsum("kii->k", Q @ X.T @ inverse @ dV @ inverse @ X) / 2
            mse -= bias @ self.slopes(self.g1, theta)
        return self.X @ coef + B @ (self.y - X @ coef), mse


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_agrees_with_the_r_package_sae(reference, method):
    areas, expected = reference("grapes/areas.csv"), reference("grapes/expected.csv")
    parameters, areas = reference("grapes/fit.json")[method], areas.set_index("municipality")
    model = SpatialFayHerriot(reference("grapes/neighbours.csv"), method, fit_intercept=False)
    X = areas[["surface", "workdays"]]
    model.fit(X, areas["direct"], sampling_variance=areas["sampling_variance"])
    table = estimate(model, DomainFrame(X))
    assert_allclose(
        [model.sigma2_u_, model.rho_], [parameters["sigma2_u"], parameters["rho"]], 1e-6
    )
    assert_allclose(table["estimate"], expected[f"eblup_{method}"], rtol=1e-6)
    assert_allclose(table["mse"], expected[f"mse_{method}"], rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_agrees_with_dense_formulas_with_islands_and_unsampled_domains(method):
    areas = make_areas()
    model, dense = fitted(SpatialFayHerriot(MATRIX, method), areas[SAMPLED]), Dense(areas)
    theta, table = np.array([model.sigma2_u_, model.rho_]), estimate(model, areas)
    assert_allclose(dense.slopes(lambda at: dense.loglik(at, method), theta), 0, atol=1e-4)
    assert_allclose(table[["estimate", "mse"]].T, dense.estimate(theta, method), rtol=1e-5)
    assert table["in_sample"].tolist() == SAMPLED.tolist()
    assert model.summary().statistics["log_likelihood"] == pytest.approx(dense.loglik(theta, "ml"))


@pytest.mark.parametrize("seed", range(4))
def test_no_point_of_a_grid_beats_the_fit_where_effects_are_weak(seed):
    areas = make_areas(seed, sigma=0.15)
    with collect_warnings():
        model, dense = fitted(SpatialFayHerriot(MATRIX, "reml"), areas[SAMPLED]), Dense(areas)
        mse = estimate(model, areas)["mse"]
    grid = [(s, rho) for s in np.geomspace(1e-4, 0.5, 9) for rho in np.linspace(-0.95, 0.95, 9)]
    best = max(dense.loglik(theta, "reml") for theta in grid)
    assert dense.loglik((model.sigma2_u_, model.rho_), "reml") >= best - 1e-7
    assert mse.between(1e-3, 1).all()


@pytest.mark.parametrize(
    "options",
    [
        {"neighbours": MATRIX.iloc[::-1].sample(frac=1, axis=1, random_state=0)},
        {"neighbours": sparse.csr_matrix(LINKS), "neighbour_labels": LABELS},
        {"neighbours": W, "neighbour_labels": list(LABELS)},
        {"neighbours": PAIRS, "neighbour_labels": LABELS},
        {"neighbours": pd.DataFrame(PAIRS, columns=["a", "b"]), "neighbour_labels": LABELS[-2:]},
        {
            "neighbours": [(*p, 2.0) for a, b in PAIRS for p in ((a, b), (b, a))],
            "neighbour_labels": LABELS,
        },
        {"neighbours": {area: list(LABELS[links > 0]) for area, links in MATRIX.iterrows()}},
    ],
)
def test_every_form_of_neighbours_gives_the_same(options):
    areas = make_areas()
    expected = fitted(SpatialFayHerriot(MATRIX), areas[SAMPLED]).predict(areas)
    assert_allclose(fitted(SpatialFayHerriot(**options), areas[SAMPLED]).predict(areas), expected)


def test_domains_that_the_neighbours_lack_are_islands_with_a_warning():
    areas = make_areas()
    expected = estimate(fitted(SpatialFayHerriot(MATRIX), areas[SAMPLED]), areas)
    with pytest.warns(SmallAreaWarning, match="'area 81'.*islands"):
        model = fitted(SpatialFayHerriot(PAIRS), areas[SAMPLED])
    with pytest.warns(SmallAreaWarning, match="'area 82'.*islands"):
        pd.testing.assert_frame_equal(estimate(model, areas), expected)


def test_islands_alone_give_the_plain_fay_herriot():
    areas = make_areas()
    spatial, plain = (
        fitted(m, areas[SAMPLED])
        for m in (SpatialFayHerriot(MATRIX * 0, "reml"), FayHerriot("reml"))
    )
    assert_allclose(spatial.predict(areas), plain.predict(areas), rtol=1e-7)
    assert_allclose(estimate(spatial, areas)["mse"], estimate(plain, areas)["mse"], rtol=2e-3)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([1e-9, 1e9]), st.sampled_from([0.0, 1e6]))
def test_results_do_not_depend_on_order_or_units(seed, unit, offset):
    areas = make_areas()
    changed = (areas + [offset, offset, 0, 0, 0]) * [1 / unit, unit, unit**2, 1, 1]  # noqa: RUF005
    before = estimate(fitted(SpatialFayHerriot(MATRIX), areas), areas)
    model = fitted(SpatialFayHerriot(MATRIX), changed.sample(frac=1, random_state=seed))
    after = estimate(model, changed)
    assert_allclose(after["estimate"] / unit - offset, before["estimate"], rtol=1e-7)
    assert_allclose(after["mse"] / unit**2, before["mse"], rtol=1e-6)


def test_a_g4_that_swamps_the_mse_is_dropped_with_a_warning():
    areas = make_areas(38, sigma=0.25)
    model = fitted(SpatialFayHerriot(MATRIX, "reml"), areas[SAMPLED])
    with pytest.warns(SmallAreaWarning, match="without its term g4"):
        assert estimate(model, areas)["mse"].max() < areas["variance"].mean()


def test_exact_domain_keeps_its_value():
    areas = make_areas()
    areas.loc["area 4", "variance"] = 0.0
    table = estimate(fitted(SpatialFayHerriot(MATRIX, zero_variance="exact"), areas), areas)
    assert_allclose(
        table.loc["area 4", ["estimate", "mse"]].tolist(), [areas["direct"].iloc[4], 0], atol=1e-8
    )


def test_bootstrap_agrees_with_the_analytic_mse():
    areas = make_areas()
    model = fitted(SpatialFayHerriot(MATRIX), areas[SAMPLED])
    drawn = estimate(model, areas, mse="bootstrap", n_resamples=60, random_state=0)
    assert (drawn["mse"] / estimate(model, areas)["mse"]).mean() == pytest.approx(1, abs=0.1)


def test_it_takes_part_in_a_chain_with_results_by_region():
    areas = make_areas()
    steps = LogTransform(), SpatialFayHerriot(MATRIX), BackTransform(), RatioBenchmark(166_000)
    model = fitted(make_pipeline(*steps), areas[SAMPLED])
    table = estimate(model, areas, by="zone", n_resamples=20, random_state=0)
    assert table["total"].sum() == pytest.approx(166_000)
    assert (table["mse"] > 0).all()


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (None, "needs neighbours"),
        (LINKS, "never matched by position"),
        (sparse.csr_array(LINKS), "never matched by position"),
        (MATRIX.rename(index=str.upper, columns=str.upper), "upper and lower case"),
        (MATRIX.iloc[:, :-1], "square"),
        (MATRIX + np.eye(COUNT), "to itself"),
        (-MATRIX, "negative"),
        (MATRIX.replace(0, np.nan), "missing"),
        ([(1, 2), (2, 3)], "None of the survey's domains"),
        ([(*PAIRS[0], 1.0), (*PAIRS[0], 2.0)], "twice"),
        ({"area 0": "area 1"}, "list of labels"),
        ("queen", "must be a square"),
    ],
)
def test_bad_neighbours_are_refused(neighbours, message):
    with pytest.raises(ValueError, match=message):
        fitted(SpatialFayHerriot(neighbours), make_areas())


def test_weighted_links_in_one_direction_only_are_noticed():
    model = SpatialFayHerriot([(*pair, 1.0) for pair in PAIRS], neighbour_labels=LABELS)
    with pytest.warns(SmallAreaWarning, match="one way"):
        fitted(model, make_areas())


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("tiny", [0.0, 1e-12, 1e-6])
@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_islands_give_fay_herriot_beside_very_precise_domains(method, tiny, sigma):
    for seed in range(6):
        areas = make_areas(seed, sigma).iloc[:30].copy()
        areas.loc[LABELS[: 1 + seed % 2], "variance"] = tiny
        islands = {label: [] for label in areas.index}
        with collect_warnings():
            plain = fitted(FayHerriot(method, zero_variance="exact"), areas)
            spatial = fitted(SpatialFayHerriot(islands, method, zero_variance="exact"), areas)
            expected, found = estimate(plain, areas), estimate(spatial, areas)
        assert_allclose(found["estimate"], expected["estimate"], atol=1e-4)
        if plain.sigma2_u_ == 0:
            assert_allclose(found["mse"], expected["mse"], atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_very_precise_domain_leaves_the_fit_free_of_units(method):
    for seed in range(3):
        areas = make_areas(seed)
        areas.loc["area 4", "variance"] = 1e-4
        expected = fitted(SpatialFayHerriot(MATRIX, method), areas).predict(areas)
        areas.loc["area 4", "variance"] = 0.0
        for unit in (1e-6, 1e6):
            scaled = areas.assign(
                direct=areas["direct"] * unit, variance=areas["variance"] * unit**2
            )
            model = fitted(SpatialFayHerriot(MATRIX, method, zero_variance="exact"), scaled)
            assert_allclose(model.predict(areas) / unit, expected, atol=1e-3)
