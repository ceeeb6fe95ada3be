"""Store this release's objects for later releases to load: python run.py fixture

``<version>.pickle.xz`` has a fitted chain for every public step. ``<version>-more.pickle.xz`` has
the options, frames, designs, plans and unfitted steps of ``variants.py``, and refers to the Parquet
files beside it. ``<version>-golden.json`` has the results of new fits of those variants.
Run this once per release. A fixture that exists is never written again.
"""

import json
import lzma
import pickle
import warnings
from contextlib import chdir
from pathlib import Path

from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from tests.catalogue import STEPS
from tests.contract.cases import RESULTS, Case
from tests.stored.inputs import make_population
from tests.stored.variants import FAMILIES, records

OPTIONS = {"n_resamples": 20, "random_state": 0}


def fitted_chains():
    """By name: a fitted model, its frame, and its results."""
    chains = {name: (Case(name).fit(weighted=True), Case(name).frame()) for name in STEPS}
    corn = sae.datasets.load_corn()
    stock = make_pipeline(
        sae.LogTransform(), sae.EBLUP(), sae.BackTransform(), sae.RatioBenchmark()
    )
    chains["stock pipeline"] = stock.fit(corn.X, corn.y), corn.frame
    scaled = sae.make_pipeline(StandardScaler(), sae.EBLUP())
    chains["feature transformer"] = scaled.fit(corn.X, corn.y), corn.frame
    firms = sae.datasets.make_business_survey(5, domain_size=60, random_state=0).population
    drawn = sae.sampling.Stratified(60, "size_class").draw(firms, random_state=0)
    survey = firms.iloc[drawn.rows]
    direct = sae.Direct().fit(None, survey["turnover"], survey["industry"], design=drawn.design)
    chains["design"] = direct, sae.DomainFrame.from_units(firms, "industry")
    return {
        name: (model, frame, sae.estimate(model, frame, **OPTIONS)[RESULTS].to_numpy())
        for name, (model, frame) in chains.items()
    }


def variants():
    """By name: an unfitted chain, the arguments of its fit, and its frame."""
    population = make_population()
    return {name: rest for family in FAMILIES for name, *rest in family(population)}


def golden_table(model, fit, frame, **options):
    return sae.estimate(clone(model).fit(**fit), frame, **OPTIONS | options)


def write_golden(path):
    if path.exists():
        return
    lines = []
    for name, variant in variants().items():
        table = golden_table(*variant, n_resamples=200)
        columns = {key: [float(f"{v:.12g}") for v in table[key]] for key in RESULTS}
        lines.append(f"{json.dumps(name)}: {json.dumps({'method': table.attrs['mse'], **columns})}")
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def write(path, build):
    if path.exists():
        print(f"Kept {path.name}")
        return
    stored = pickle.dumps(build(), protocol=5)
    with lzma.open(path, "xb") as file:
        file.write(stored)
    print(f"Wrote {path.name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    folder = Path(__file__).resolve().parent
    write(folder / f"{sae.__version__}.pickle.xz", fitted_chains)
    with chdir(folder):
        write(folder / f"{sae.__version__}-more.pickle.xz", records)
    write_golden(folder / f"{sae.__version__}-golden.json")
