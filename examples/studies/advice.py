"""Do warnings come where the estimates are wrong, and does their advice help?

Surveys are drawn from real populations, and each is analysed with the chain that the manual
recommends and with some that suit it less. Whenever a warning names another chain, that one is
fitted to the same survey.

    python examples/studies/advice.py [--surveys 20] [--only wages claims]

The populations are read from ``../shared/populations``, and skipped where that is absent.
"""

import argparse
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_sae as sae
from sklearn_sae.exceptions import collect_warnings
from sklearn_sae.sampling import RaoHartleyCochran, SimpleRandom, Stratified

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "populations"
NO_FEATURES = ("domain", "cluster", "region", "stratum", "size_measure", "state", "industry", "y")
HAULAGE = {
    "take_all": 1024,
    "new_tractor": 1200,
    "old_tractor": 600,
    "single_unit": 600,
    "light": 60,
}


@dataclass(frozen=True)
class Chain:
    """A model, a family of GLMM, or "log" for EBLUP between a log and its inverse; and options."""

    model: str
    use_weights: bool = True
    variance: str | None = None
    domain_means: bool = False
    benchmark: bool = False

    def __str__(self):
        options = [f"{k}={v}" for k, v in vars(self).items() if v != getattr(Chain, k, v)]
        return ", ".join([self.model, *options])

    def build(self, y, frame):
        weighted = {"use_weights": self.use_weights}
        if self.model in ("EBLUP", "log"):
            steps = [sae.EBLUP(variance=self.variance, **weighted)]
        else:
            named = getattr(sae, self.model, None)
            steps = [named(**weighted) if named else sae.GLMM(self.model, **weighted)]
        if self.model == "log":
            shift = 0.0 if y.min() > 0 else y[y > 0].quantile(0.25)
            steps = [sae.LogTransform(shift), *steps, sae.BackTransform()]
        before = [sae.DomainMeans(frame)] * self.domain_means
        return sae.make_pipeline(*before, *steps, *[sae.RatioBenchmark()] * self.benchmark)


# The words of a piece of advice, and the change that they ask for.
ADVICE = {
    "TwoPart": vars(Chain("TwoPart")),
    "GLMM('gamma')": vars(Chain("gamma")),
    "GLMM('negative_binomial')": vars(Chain("negative_binomial")),
    "LogisticEBP": vars(Chain("LogisticEBP")),
    "use_weights=True": {"use_weights": True},
    "variance='auto'": {"variance": "auto"},
    "DomainMeans(frame)": {"domain_means": True},
    "RatioBenchmark": {"benchmark": True},
}
LINEAR, LOG, TWO_PART = Chain("EBLUP"), Chain("log"), Chain("TwoPart")

# Population, plan, the recommended chain, and others.
CASES = [
    ("chemistry", SimpleRandom(1500), LINEAR, []),
    ("houses", SimpleRandom(1200), LOG, [LINEAR]),
    ("wages", SimpleRandom(1500), LOG, [LINEAR]),
    ("swiss", RaoHartleyCochran(400, "size_measure"), LOG, [LINEAR]),
    ("claims", SimpleRandom(1500), TWO_PART, [LOG, LINEAR]),
    ("forest", SimpleRandom(400), TWO_PART, [LOG, LINEAR]),
    ("farms", SimpleRandom(600), TWO_PART, [LOG, LINEAR]),
    ("haulage", Stratified(HAULAGE, "stratum"), TWO_PART, [LOG, Chain("EBLUP", False)]),
    ("visits", SimpleRandom(1000), Chain("negative_binomial"), [Chain("poisson"), LOG, LINEAR]),
    ("vote", SimpleRandom(1500), Chain("binomial"), [Chain("LogisticEBP"), LINEAR]),
    ("trucks", SimpleRandom(1200), Chain("MixedEffectsClassifier"), []),
]


class Population:
    def __init__(self, name):
        units = pd.read_csv(FOLDER / f"{name}.csv.gz")
        if name == "swiss":
            logs = {each: np.log(units[each]) for each in ("inhabitants", "hectares")}
            units = units.assign(size_measure=units["inhabitants"], **logs)
        self.units, self.domain = units, ["state", "industry"] if name == "haulage" else ["domain"]
        self.columns = self.domain + [each for each in units if each not in NO_FEATURES]
        self.cluster = ["cluster"] * ("cluster" in units)
        self.frame = sae.DomainFrame.from_units(
            units[self.columns + self.cluster], self.domain, cluster=(*self.cluster, None)[0]
        )
        by_domain = units.groupby(self.domain)["y"]
        if name == "trucks":
            self.truth = by_domain.value_counts(normalize=True).swaplevel()
        else:
            self.truth = by_domain.mean()

    def run(self, chain, draw):
        """The accuracy of one chain on one survey, and its warnings."""
        survey = self.units.iloc[draw.rows]
        options = {"groups": self.domain, "design": draw.design}
        if self.cluster:
            options["clusters"] = survey["cluster"]
        with collect_warnings() as caught:
            model = chain.build(survey["y"], self.frame)
            model.fit(survey[self.columns], survey["y"], **options)
            refits = 100 if chain.model in ("log", "LogisticEBP") else None
            table = sae.estimate(model, self.frame, n_resamples=refits, random_state=0)
        truth = self.truth.reindex(table.index, fill_value=0.0)
        return {
            "coverage": truth.between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean(),
            "bias": (table["N"] @ table["estimate"]) / (table["N"] @ truth) - 1,
            "rmse": np.sqrt(np.mean((table["estimate"] - truth) ** 2)),
            "warns": bool(caught),
            "warnings": caught,
        }


def kind(warning):
    """Its class, and its first words without their figures."""
    words = re.findall(r"[A-Za-z][A-Za-z']*", re.sub(r"'[^' ]*'", "", str(warning)))
    return f"{type(warning).__name__[:-7]}: {' '.join(words[:6])}"


def study(name, plan, recommended, others, surveys):
    """A row for each survey and chain, and one for each piece of advice that was followed."""
    population, runs, followed = Population(name), [], []
    for seed in range(max(surveys // 4, 1) if name == "haulage" else surveys):  # it is the slowest
        draw = plan.draw(population.units, seed)
        results = {chain: population.run(chain, draw) for chain in (recommended, *others)}
        for chain, result in list(results.items()):
            label = f"{chain}{' *' * (chain == recommended)}"
            runs.append({"population": name, "chain": label, **result})
            for warning in result["warnings"]:
                for words in filter(str(warning).__contains__, ADVICE):
                    advised = replace(chain, **ADVICE[words])
                    if advised not in results:
                        results[advised] = population.run(advised, draw)
                    after = results[advised]
                    followed.append(
                        {
                            "warning": kind(warning),
                            "advice": words,
                            "population": name,
                            "rmse_ratio": after["rmse"] / result["rmse"],
                            "same_kind": type(warning) in map(type, after["warnings"]),
                        }
                    )
    return runs, followed


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--surveys", type=int, default=20)
    parser.add_argument("--only", nargs="+", help="the names of some populations")
    arguments, followed = parser.parse_args(), []
    if not FOLDER.exists():
        print(f"Skipped: {FOLDER} is absent.")
        return
    for case in CASES:
        if arguments.only is None or case[0] in arguments.only:
            runs, advice = study(*case, arguments.surveys)
            followed += advice
            by_chain = pd.DataFrame(runs).groupby(["population", "chain"], sort=False)
            print(by_chain[["coverage", "bias", "rmse", "warns"]].mean().round(3).to_string())
            for (_, chain), found in by_chain["warnings"].sum().items():
                for text, count in pd.Series(map(kind, found)).value_counts().items():
                    print(f"    {chain}: {count} x {text}")
            print(flush=True)
    print("* is the recommended chain.\n\nAfter the advice:")
    if followed:
        by_advice = pd.DataFrame(followed).groupby(["warning", "advice", "population"])
        print(by_advice.mean().assign(runs=by_advice.size()).round(2).to_string())


if __name__ == "__main__":
    main()
