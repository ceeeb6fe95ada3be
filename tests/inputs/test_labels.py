import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklearn_sae.inputs.labels import factorize, match, read_labels


def positions(known, wanted):
    return match(factorize(known).values, factorize(wanted).per_row()).tolist()


@pytest.mark.parametrize(
    "same",
    [
        [3, 1, 2],
        [3.0, 1.0, 2.0],
        np.array([3, 1, 2], dtype=np.uint8),
        np.array([3, 1, 2], dtype=np.float32),
        np.array([3, 1.0, np.int8(2)], dtype=object),
        pd.Categorical([3, 1, 2], categories=[9, 3, 2, 1]),
        pd.array([3, 1, 2], dtype="Int16"),
        pd.Series([3, 1, 2], dtype="int64[pyarrow]"),
        pl.Series([3.0, 1.0, 2.0]),
    ],
)
def test_a_number_is_one_label_in_any_dtype(same):
    assert positions([1, 2, 4], same) == [-1, 0, 1]


@pytest.mark.parametrize(
    ("known", "wanted", "cause"),
    [
        (1, "1", "text against number"),
        ("01", 1, "text against number.*leading zeros"),
        ("01", "1", "leading zeros"),
        ("19001", "19001.0", r"trailing '\.0'"),
        (1.1, "1.1", "text against number"),
        ("Kossuth ", "kossuth", "whitespace and in upper and lower case"),
        ("Cerro\u00a0Gordo", "Cerro Gordo", "whitespace"),
        ("\ufeffAdair", "Adair", "whitespace"),
        ("Córdoba", unicodedata.normalize("NFD", "Córdoba"), "Unicode form"),
        ("Córdoba", "Cordoba", "accents"),
        ("Córdoba", "CÃ³rdoba", "encoding"),
        ("St. Louis", "St Louis", "punctuation"),
        ("CerroGordo", "Cerro Gordo", "spacing"),
        (b"Story", "Story", "type"),
        (("IA", "01"), ("IA", 1), "leading zeros"),
        (pd.Timestamp("2020-01-01"), "2020-01-01", "type"),
    ],
)
def test_near_miss_is_an_error_that_says_why(known, wanted, cause):
    with pytest.raises(ValueError, match=f"nearly match.*differ in.*{cause}"):
        positions(pd.Series([known]), pd.Series([wanted]))


@pytest.mark.parametrize("labels", [["Story", "story"], ["7", "07"], [1, "1"], ["a", "a "]])
def test_near_miss_within_one_table_is_an_error(labels):
    with pytest.raises(ValueError, match="nearly match"):
        factorize(labels)


def test_really_different_labels_are_kept_apart():
    names = ["1.1", "1.10", "1-11", "11-1", "Hà Nam", "Ha Nam"]
    assert positions(names, [*names, "Story"]) == [*np.argsort(np.argsort(names)), -1]
    assert positions([2**62, 2**62 + 1], [2**62 + 1]) == [1]


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "", "  "])
def test_missing_label_is_an_error_that_names_the_row(missing):
    with pytest.raises(ValueError, match=r"'county'.*missing.*1 row \(at 1\)"):
        factorize(pd.Series(["a", missing, "b"], name="county", dtype=object))


@given(st.lists(st.tuples(st.sampled_from(["IA", "OH"]), st.integers(0, 3)), min_size=1))
def test_a_two_column_key_gives_the_same_labels_in_every_form(pairs):
    table = pd.DataFrame(pairs, columns=["state", "county"])
    indexed = table.set_index(["state", "county"])
    for source, groups in [
        (table, ["state", "county"]),
        (table, table),
        (table, pairs),
        (indexed, None),
        (indexed, ["state", "county"]),
    ]:
        labels = read_labels(source, groups)
        assert labels.per_row().tolist() == pairs
        assert labels.values.tolist() == sorted(set(pairs))


def test_key_parts_match_by_name_and_must_agree_in_number():
    known = pd.MultiIndex.from_tuples([(1, 2), (2, 1)], names=["state", "county"])
    assert match(known, known.swaplevel()).tolist() == [0, 1]
    with pytest.raises(ValueError, match="2 parts"):
        match(known, pd.Index([1, 2]))
