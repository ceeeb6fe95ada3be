"""Shapes and graphs give the same links in any order."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph

from sklearn_sae.exceptions import NeighbourWarning
from sklearn_sae.models.space_time._neighbours import read_neighbours

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")

PLACES = np.array([3, 0, 5, 1, 4, 2])


def road(first=0):
    """Squares in a row, each with the code of its place."""
    boxes = [shapely.box(i, 0, i + 1, 1) for i in PLACES]
    return geopandas.GeoDataFrame({"code": PLACES + first}, geometry=boxes)


def assert_is_road(neighbours, labels=None, first=0, islands=0):
    surveyed = pd.Index(np.arange(6) + first, name="area")
    domains, links = read_neighbours(neighbours, labels, surveyed)
    assert domains.tolist() == list(range(first, first + 6 + islands))
    assert (links.toarray() == np.pad(np.eye(6, k=1) + np.eye(6, k=-1), (0, islands))).all()


@pytest.mark.parametrize("first", [0, 1, 100])
def test_sorted_shapes_keep_their_labels(first):
    shapes = road(first)
    assert_is_road(shapes.sort_values("code", ignore_index=True), first=first)
    for table in (shapes, shapes.sort_values("code"), shapes.iloc[[0, 2, 1, 5, 3, 4]]):
        assert_is_road(table, first=first)
        assert_is_road(table, shapes["code"], first)
        assert_is_road(table.assign(size=7), table["code"].tolist(), first)
        for named in (table.set_index("code"), table.rename(columns={"code": "area"})):
            assert_is_road(named, range(first, first + 6), first)
            assert_is_road(named, [first + 6], first, islands=1)
        with pytest.raises(ValueError, match="never matched by position"):
            assert_is_road(table.assign(size=70), first=first)


def test_index_without_a_name_is_questioned_if_it_may_be_row_numbers():
    assert_is_road(road(100).set_index("code").rename_axis(None), first=100)
    with pytest.warns(NeighbourWarning, match="row numbers"):
        assert_is_road(road().set_index("code").rename_axis(None).geometry)


@pytest.mark.parametrize("form", [lambda graph: graph, Graph.to_W], ids=["Graph", "W"])
def test_labels_do_not_overwrite_a_graphs_own(form):
    graph = form(Graph.build_contiguity(road().set_index("code")))
    for labels in (None, range(6), pd.Series(range(6))):
        assert_is_road(graph, labels)
    assert_is_road(graph, range(7), islands=1)
    assert_is_road(graph, [6], islands=1)
    for shapes in (road(1), road(1).sort_values("code")):
        assert_is_road(form(Graph.build_contiguity(shapes)), road(1)["code"], first=1)
    with pytest.warns(NeighbourWarning, match="by position"):
        assert_is_road(form(Graph.build_contiguity(road())), PLACES)


def test_only_the_area_of_a_repaired_shape_counts():
    shapes = road()
    spike = shapely.LineString([(0, 1), (0, 2), (5.5, 2), (5.5, 1)])
    area = shapely.MultiPolygon([shapely.box(0, 0, 1, 1)])
    shapes.loc[1, "geometry"] = shapely.GeometryCollection([area, spike])
    assert_is_road(shapes)
    shapes.loc[1, "geometry"] = shapely.GeometryCollection([spike])
    with pytest.raises(ValueError, match=r"no polygon for 1 domain \(0\)"):
        assert_is_road(shapes)
