"""SpatialFayHerriot's BYM2 structure, its Bayes fits, large maps, and neighbours from shapes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.linalg import block_diag

import sklearn_sae as sae
from sklearn_sae import SpatialFayHerriot, estimate
from sklearn_sae.mixed import inference
from sklearn_sae.models.space_time import _spatial_mse
from tests.models.dense_area import DenseModel, assert_describes, flat_within

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


def lattice(height, width):
    cells = np.array(np.divmod(np.arange(height * width), width)).T
    return (np.abs(cells[:, None] - cells).max(axis=2) == 1) * 1.0


def intrinsic(links):
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-9) + (len(links) == 1)
    return covariance / np.exp(np.log(covariance.diagonal()).mean())


# A mainland, two more components of which the second has no sample, and two islands.
PARTS = [lattice(5, 6), lattice(1, 4), lattice(1, 3), lattice(1, 1), lattice(1, 1)]
LINKS, SMOOTH = block_diag(*PARTS), block_diag(*map(intrinsic, PARTS))
COUNT, INDEX = 39, pd.RangeIndex(39, name="d")
SEEN = ~np.isin(np.arange(COUNT), [7, 20, 34, 35, 36, 38])


def bym2(sd, phi):
    return sd**2 * ((1 - phi) * np.eye(COUNT) + phi * SMOOTH)


def make_areas():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=COUNT), "v": rng.uniform(0.1, 0.6, COUNT)}, INDEX)
    y = table["x"] + np.linalg.cholesky(bym2(1.2, 0.6) + np.diag(table["v"])) @ rng.normal(
        size=COUNT
    )
    return table.assign(y=y, N=10, zone=np.arange(COUNT) // 13)


TABLE = make_areas()


def fit(table=TABLE[SEEN], neighbours=LINKS, labels=INDEX, **options):
    model = SpatialFayHerriot(neighbours, neighbour_labels=labels, **options)
    return model.fit(table[["x"]], table["y"], sampling_variance=table["v"])


def dense(G):
    return DenseModel(
        G, np.c_[np.ones(COUNT), TABLE["x"]], SEEN, TABLE["y"][SEEN], TABLE["v"][SEEN].to_numpy()
    )


def test_bym2_agrees_with_dense_algebra_on_components_and_islands():
    model, slow = fit(structure="bym2"), dense(lambda theta: bym2(*theta))
    theta = [np.sqrt(model.sigma2_u_), model.phi_]
    slow.assert_peak(theta)
    assert_allclose(model.predict(TABLE), slow.given(theta)[1], atol=1e-9)
    assert_allclose(
        model._known_mse(model._rows(TABLE, None, None)), slow.given(theta)[2].diagonal()
    )


@pytest.mark.parametrize("scale", ["identity", "logit"])
def test_bayes_bym2_agrees_with_a_sampler_under_penalised_complexity_priors(scale):
    excess = np.linalg.eigvalsh(SMOOTH).clip(0) - 1

    def distance(phi):
        return np.sqrt(np.sum(phi * excess - np.log1p(phi * excess)))

    def log_prior(theta):  # of the standard deviation and of the logit of phi
        if theta[0] < 0 or abs(theta[1]) > 20:
            return -np.inf
        phi = special.expit(theta[1])
        slope = np.sum(excess**2 * phi / (1 + phi * excess)) / distance(phi) * phi * (1 - phi)
        return (
            np.log(slope)
            - np.log(3) * distance(phi) / distance(0.5)
            + (scale == "logit") * np.log(0.01) * theta[0]
        )

    slow = dense(lambda theta: bym2(theta[0], special.expit(theta[1])))
    draws, table = slow.sample([1, 0], [0.3, 3], log_prior), TABLE
    if scale == "logit":
        draws, table = (
            special.expit(draws),
            TABLE.eval("y = 1 / (1 + exp(-y))\nv = v * (y * (1 - y))**2"),
        )
    model = fit(table[SEEN], structure="bym2", method="bayes", scale=scale)
    assert_describes(estimate(model, table), draws)
    zones = estimate(model, table, by="zone", n_resamples=3000, random_state=0)
    assert_allclose(zones["mse"], draws.reshape(-1, 3, 13).mean(axis=2).var(axis=0), rtol=0.12)


def test_bayes_sar_agrees_with_a_sampler():
    W = LINKS / np.maximum(LINKS.sum(axis=1, keepdims=True), 1)

    def covariance(theta):
        root = np.linalg.inv(np.eye(COUNT) - theta[1] * W)
        return theta[0] ** 2 * root @ root.T

    draws = dense(covariance).sample([1, 0.3], [0.3, 0.4], flat_within([0, -0.999], [9, 0.999]))
    assert_describes(estimate(fit(method="bayes"), TABLE)[SEEN], draws[:, SEEN])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    # The second is a hard case for a coarse grid: half of phi's posterior lies at 1.
    [({"method": "ml"}, 1e-3), ({"method": "bayes", "structure": "bym2"}, 0.03)],
)
def test_shortcuts_for_large_maps_change_little(options, tolerance, monkeypatch):
    rng, links = np.random.default_rng(0), lattice(25, 25)
    table = pd.DataFrame({"x": rng.normal(size=625), "v": rng.uniform(0.3, 1, 625)}).rename_axis(
        "d"
    )
    effects = np.linalg.solve(
        np.eye(625) - 0.7 * links / links.sum(axis=1)[:, None], rng.normal(size=625)
    )
    table["y"] = rng.normal(effects, np.sqrt(table["v"]))
    quick = estimate(fit(table, links, table.index, **options), table)
    monkeypatch.setattr(inference, "_MANY", 1000)
    monkeypatch.setattr(_spatial_mse, "_MOST_FOR_UNIT_PROBES", 1000)
    exact = estimate(fit(table, links, table.index, **options), table)
    assert_allclose(
        (quick["estimate"] - exact["estimate"]) / exact["mse"] ** 0.5, 0, atol=tolerance
    )
    assert_allclose(quick["mse"], exact["mse"], rtol=tolerance)


def shapes():
    geopandas, shapely = map(pytest.importorskip, ("geopandas", "shapely"))
    corners = [(i % 6, i // 6) for i in range(30)] + [(x, 9) for x in (0, 1, 2, 3, 5, 6, 7, 9, 11)]
    squares = [shapely.box(x, y, x + 1, y + 1) for x, y in corners]
    return geopandas.GeoDataFrame({"d": INDEX, "area": 1.0}, geometry=squares)


def test_shapes_that_touch_are_neighbours_wherever_their_labels_are():
    expected, shuffled = (
        fit().predict(TABLE),
        shapes().sample(frac=1, random_state=0).reset_index(drop=True),
    )
    for neighbours, labels in [
        (shuffled, None),
        (shuffled.set_index("d"), None),
        (shuffled.set_index("d").geometry, None),
        (shuffled.rename(columns={"d": "code"}), "code"),
    ]:
        assert_allclose(fit(neighbours=neighbours, labels=labels).predict(TABLE), expected)


def test_shapes_that_cannot_give_neighbours_say_so():
    table = shapes()
    for neighbours, message in [
        (table.rename(columns={"d": "code"}), "have no labels"),
        (table.assign(geometry=table.centroid), "no polygon"),
        (pd.DataFrame(table[["d", "geometry"]]), "no GeoDataFrame"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(neighbours=neighbours, labels=None)
    with pytest.warns(sae.SmallAreaWarning, match="touch no other"):
        fit(neighbours=table.assign(geometry=table.buffer(-0.01)), labels=None)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("structure", ["sar", "bym2"])
def test_libpysal_graphs_are_read(structure):
    graph = pytest.importorskip("libpysal.graph").Graph.build_contiguity(
        shapes().set_index("d")[::-1], rook=False
    )
    expected = fit(structure=structure).predict(TABLE)
    for neighbours in (graph, graph.transform("r"), graph.to_W()):
        assert_allclose(
            fit(neighbours=neighbours, labels=None, structure=structure).predict(TABLE), expected
        )
