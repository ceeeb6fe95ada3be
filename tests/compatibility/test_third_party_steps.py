"""Steps written against release 0.1.0, with its import paths and the hooks that it documented.

These classes stand for other people's code. If a test fails, mend the package and leave them be.
"""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn.pipeline
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn_sae.data.estimates import Estimates
from sklearn_sae.data.protocol import AnalyticError, Block, MixedEquations, Replicate, Unobserved
from sklearn_sae.data.rows import Rows
from sklearn_sae.data.sample import Sample
from sklearn_sae.data.scale import Scale

import sklearn_sae as sae
from sklearn_sae.base import Adjustment, Model, Transform
from sklearn_sae.benchmarking._benchmark import Benchmark
from sklearn_sae.exceptions import warn


class PooledMean(Model):
    """Predict every unobserved unit by the survey's mean."""

    _reads_features = False

    def _fit(self, sample):
        self.mean_ = np.average(sample.y, weights=sample.weights)
        self._sample_means = sample.sums(sample.y) / sample.counts

    def _predict(self, rows):
        seen = rows.observed * rows.take(self._sample_means)
        return (seen + rows.unobserved * self.mean_) / rows.size


class KnownVariances(Model):
    """The BLUP of y = mean + u + e, where both variances are given."""

    _reads_features = False

    def __init__(self, sigma2_u=1.0, sigma2_e=2.0):
        self.sigma2_u = sigma2_u
        self.sigma2_e = sigma2_e

    def _check_params(self):
        if self.sigma2_e <= 0:
            raise ValueError("sigma2_e must be positive.")

    def _accept(self, sample):
        if sample.weights is not None:
            warn("KnownVariances sets the weights aside.")
        return super()._accept(sample)

    def _fit(self, sample):
        assert isinstance(sample, Sample)
        self._means = sample.sums(sample.y) / sample.counts
        self._gamma = self.sigma2_u / (self.sigma2_u + self.sigma2_e / sample.counts)
        self.mean_ = np.average(self._means, weights=self._gamma)
        self._mean_sd = np.sqrt(self.sigma2_u / self._gamma.sum())

    def _effects(self, rows, mean):
        return rows.take(self._gamma * (self._means - mean))

    def _effect_variance(self, rows):
        return self.sigma2_u * (1 - rows.take(self._gamma))

    def _plug_in(self, other, rows):
        seen, rest = rows.seen_totals(self._sample, self._sample.y), rows.unobserved
        totals = seen + rest * (other.mean_ + self._effects(rows, other.mean_))
        leading = rest**2 * self._effect_variance(rows) + rest * self.sigma2_e
        return totals / rows.size, leading / rows.size**2

    def _predict(self, rows):
        assert isinstance(rows, Rows)
        return self._plug_in(self, rows)[0]

    def _analytic_error(self, rows):
        share = rows.memo("unobserved share", lambda: rows.unobserved / rows.size)
        loadings = share * (1 - rows.take(self._gamma)) * self._mean_sd
        return AnalyticError(self._plug_in(self, rows)[1], loadings[:, None])

    def _unobserved(self, rows):
        groups, codes = np.arange(len(rows)), self._sample.codes
        block = Block(groups, rows.unobserved, np.full(len(rows), self.mean_))
        return Unobserved(
            row=groups,
            effect=self._effects(rows, self.mean_),
            effect_variance=self._effect_variance(rows),
            sigma2_u=self.sigma2_u,
            sigma2_e=self.sigma2_e,
            blocks=lambda: iter([block]),
            sample_fixed=np.full(len(codes), self.mean_),
            sample_effect=(self._gamma * (self._means - self.mean_))[codes],
        )

    def _mixed_equations(self, rows):
        return MixedEquations(
            information=np.array([[self.sigma2_e / self._mean_sd**2]]),
            rest=rows.unobserved[:, None],
            sample_means=1.0 * rows.in_sample[:, None],
            weight=rows.n,
            shrinkage=rows.take(self._gamma),
            residual=rows.take(self._means - self.mean_),
            effect_variance=self._effect_variance(rows),
            coef_root=np.array([[self._mean_sd]]),
        )


class Simulated(KnownVariances):
    """Each replicate adds 1 to y and misses its truth by 2, so that its error is known exactly."""

    def _simulator(self, rows):
        sample, values = self._sample.with_y(self._sample.y + 1), self._predict(rows) + 1
        return lambda rng: Replicate(sample, values + rng.choice([-2.0, 2.0]))

    def _spread(self, rows):
        return np.full(len(rows), self.mean_)


class Batched(Simulated):
    """Each replicate of a batch misses its truth by 3."""

    def _batch_simulator(self, rows):
        def simulate(rng, count):
            values = np.tile(self._predict(rows), (count, 1))
            truth = values + rng.choice([-3.0, 3.0], (count, 1))
            steps = (*self._sample.steps, self)
            return Estimates(values, values, rows, self, steps, truth=truth)

        return simulate


class ShareAbove(Model):
    """The share of units above 2, with the survey's share for unsampled domains."""

    _reads_features = False

    def _survey_values(self, sample):
        return 1.0 * (sample.y > 2)

    def _bounds(self):
        return 0.0, 1.0

    def _fit(self, sample):
        self._shares = sample.sums(self._survey_values(sample)) / sample.counts

    def _predict(self, rows):
        return rows.take(self._shares, self._shares.mean())


class Extremes(Model):
    """The lowest and the highest y seen in each domain or region."""

    _reads_features = False

    def _outputs(self):
        return ["lowest", "highest"]

    def _is_additive(self):
        return False

    def _predict(self, rows):
        group = rows.of_domains(self._sample.codes)
        if rows.regions is not None:
            group = rows.regions.codes[group]
        return pd.Series(self._sample.y).groupby(group).agg(["min", "max"]).to_numpy().T


class Latest(Model):
    """Each domain's latest y."""

    _reads_features = False

    def fit(self, X, y, groups=None, sample_weight=None, *, time=None):
        return self._fit_inputs(X, y, groups, sample_weight, time=time)

    def _fit(self, sample):
        latest = pd.Series(sample.extras["time"]).groupby(sample.codes).idxmax()
        self._latest = sample.y[latest.to_numpy()]

    def _predict(self, rows):
        return rows.take(self._latest)


class LogOfOneMore(Transform):
    _reads_features = False

    def _fit(self, sample):
        self._scale = Scale(shift=1.0)


class Raise(Adjustment):
    def __init__(self, amount=1.0):
        self.amount = amount

    def _adjust(self, estimates):
        assert isinstance(estimates, Estimates)
        return replace(estimates, values=estimates.values + self.amount)


class EqualShares(Benchmark):
    """Add the same amount to every mean of a region."""

    def _benchmark(self, estimates, regions, gaps):
        return estimates.values + regions.spread(gaps / regions.sum(estimates.rows.mass))


# The domains' sample means are 2, 4 and 9, and the survey's is 5. Domain d has no sample.
X = pd.DataFrame({"x": [0.0, 1, 0, 1, 0, 1]}, index=pd.Index(list("aabbcc"), name="domain"))
Y = np.array([1.0, 3, 3, 5, 8, 10])
N, REST = np.array([10, 4, 20, 6]), np.array([8, 2, 18, 6])
TABLE = pd.DataFrame({"domain": list("abcd"), "region": list("nnss"), "x": 0.5, "N": N})
FRAME, SAMPLED = sae.DomainFrame(TABLE, "domain"), sae.DomainFrame(TABLE[:3], "domain")
POOLED = np.array([4 + 8 * 5, 8 + 2 * 5, 18 + 18 * 5, 6 * 5]) / N

# With variances 1 and 2, gamma is 1/2 where there is a sample, and the mean has variance 2/3.
NEW_UNIT = np.array([3.5, 4.5, 7.0, 5.0])
UNSHRUNK = np.array([0.5, 0.5, 0.5, 1.0])  # 1 - gamma, and so the effect's variance
BLUP = (np.array([4, 8, 18, 0]) + REST * NEW_UNIT) / N
LEADING = (REST**2 * UNSHRUNK + 2 * REST) / N**2
NEW_UNIT_COVARIANCE = np.diag(UNSHRUNK) + np.outer(UNSHRUNK, UNSHRUNK) * 2 / 3
COVARIANCE = NEW_UNIT_COVARIANCE * np.outer(REST / N, REST / N) + np.diag(2 * REST / N**2)
# The unobserved units' total of exp(y), each being log-normal.
LOG_NORMAL_REST = REST * np.exp(NEW_UNIT + (UNSHRUNK + 2) / 2)
BACK_TRANSFORMED = (np.append(np.exp(Y).reshape(3, 2).sum(axis=1), 0) + LOG_NORMAL_REST) / N

BOOTSTRAP = {"mse": "bootstrap", "n_resamples": 20, "random_state": 0}
in_both_pipelines = pytest.mark.parametrize(
    "chain", [sae.make_pipeline, sklearn.pipeline.make_pipeline], ids=["survey", "stock"]
)


def predict(*steps, y=Y, chain=sae.make_pipeline):
    return chain(*steps).fit(X, y).predict(FRAME)


def test_pooled_mean_fits_and_predicts():
    model = PooledMean().fit(X, Y)
    assert model.mean_ == 5
    assert list(model.domains_) == ["a", "b", "c"]
    assert_allclose(model.predict(FRAME), POOLED)
    assert_allclose(model.predict(X), 5)
    assert_allclose(sae.estimate(model, FRAME, mse=None)["total"], POOLED * N)
    assert_allclose(clone(model).fit(X, Y, sample_weight=[5, 1, 1, 1, 1, 1]).mean_, 3.4)


@in_both_pipelines
def test_pooled_mean_with_a_ratio_benchmark(chain):
    assert_allclose(predict(PooledMean(), chain=chain), POOLED)
    # The estimates add up to 200, and so does the survey's mean times 40 units.
    assert_allclose(predict(PooledMean(), sae.RatioBenchmark(), chain=chain), POOLED)
    assert_allclose(predict(PooledMean(), sae.RatioBenchmark(220), chain=chain), 1.1 * POOLED)


@in_both_pipelines
def test_pooled_mean_with_a_variance_weighted_benchmark(chain):
    # The analysis of variance gives 12 between domains and 2 within.
    shares = N * (12 + 2 / np.array([2, 2, 2, 1]))
    values = predict(PooledMean(), sae.VarianceWeightedBenchmark(220), chain=chain)
    assert_allclose(values, POOLED + 20 * shares / (shares @ N))


@in_both_pipelines
def test_subclasses_survive_pickling(chain):
    for steps, expected in [
        ([PooledMean()], POOLED),
        ([PooledMean(), sae.RatioBenchmark(220)], 1.1 * POOLED),
        ([KnownVariances(), Raise(2.0)], BLUP + 2),
        ([PooledMean(), EqualShares(220)], POOLED + 0.5),
    ]:
        model = pickle.loads(pickle.dumps(chain(*steps)))
        assert_allclose(pickle.loads(pickle.dumps(model.fit(X, Y))).predict(FRAME), expected)


def test_fit_and_predict():
    model = KnownVariances().fit(X, Y)
    assert_allclose(model.predict(FRAME), BLUP)
    assert_allclose(model.predict(X), NEW_UNIT[:3].repeat(2))


def test_check_params_and_accept():
    with pytest.raises(ValueError, match="sigma2_e must be positive"):
        KnownVariances(sigma2_e=0).fit(X, Y)
    with pytest.warns(sae.SmallAreaWarning, match="sets the weights aside"):
        KnownVariances().fit(X, Y, sample_weight=np.arange(2, 8))


def test_checks_run_once_and_fit_in_each_replicate():
    calls = []

    class Counting(Simulated):
        def _check_params(self):
            calls.append("check")

        def _accept(self, sample):
            calls.append("accept")
            return super()._accept(sample)

        def _fit(self, sample):
            calls.append("fit")
            super()._fit(sample)

    model = Counting().fit(X, Y)
    sae.estimate(model, FRAME, **BOOTSTRAP)
    assert calls == ["check", "accept", *["fit"] * 21]
    assert_allclose(model.mean_, 5)


def test_analytic_error():
    model, sd = KnownVariances().fit(X, Y), np.sqrt(np.diag(COVARIANCE))
    table = sae.estimate(model, FRAME)
    assert table.attrs["mse"] == "analytic"
    assert_allclose(table["mse"], sd**2)
    assert_allclose(table["upper"], BLUP + 1.959964 * sd, rtol=1e-6)
    assert_allclose(model.predict(FRAME, return_std=True)[1], sd)
    assert_allclose(sae.error_covariance(model, FRAME), COVARIANCE)
    joint = sae.estimate(model, FRAME, simultaneous="bonferroni")
    assert_allclose(joint["upper"], BLUP + 2.497705 * sd, rtol=1e-6)
    shares = np.array([[10 / 14, 4 / 14, 0, 0], [0, 0, 20 / 26, 6 / 26]])
    regions = sae.estimate(model, FRAME, by="region")
    assert_allclose(regions["estimate"], shares @ BLUP)
    assert_allclose(regions["mse"], np.diag(shares @ COVARIANCE @ shares.T))


def test_simulator_and_spread():
    table = sae.estimate(Simulated().fit(X, Y), FRAME, **BOOTSTRAP)
    assert_allclose(table["mse"], 4)
    # Errors of 2 are studentised by each replicate's spread of 6, and scaled by the survey's 5.
    assert_allclose(table["upper"], BLUP + 2 / 6 * 5)


def test_batch_simulator():
    assert_allclose(sae.estimate(Batched().fit(X, Y), FRAME, **BOOTSTRAP)["mse"], 9)


def test_plug_in():
    # Without each domain in turn, the mean of 5 becomes 6.5, 5.5 and 3.
    variation = 2 / 3 * (1.5**2 + 0.5**2 + 2**2) * (UNSHRUNK * REST / N) ** 2
    table = sae.estimate(KnownVariances().fit(X, Y), FRAME, mse="jackknife")
    assert_allclose(table["mse"], LEADING + variation)


def test_unobserved():
    values = predict(sae.LogTransform(), KnownVariances(), sae.BackTransform(), y=np.exp(Y))
    assert_allclose(values, BACK_TRANSFORMED)


def test_mixed_equations_in_the_pfeffermann_barnard_benchmark():
    change = NEW_UNIT_COVARIANCE @ REST
    change *= (230 - BLUP @ N) / (change @ REST)
    values = predict(KnownVariances(), sae.PfeffermannBarnardBenchmark(230))
    assert_allclose(values, BLUP + change * REST / N)


def test_mixed_equations_in_the_psw_benchmark():
    # EBLUP estimates the variances of this survey as 12 and 2.
    expected = sae.make_pipeline(sae.EBLUP(), sae.PSWBenchmark(260)).fit(X[[]], Y).predict(FRAME)
    values = predict(KnownVariances(12.0, 2.0), sae.PSWBenchmark(260))
    assert_allclose(values @ N, 260)
    assert_allclose(values, expected, rtol=1e-6)


def test_mixed_equations_in_the_mlc_benchmark():
    target = 1.1 * BACK_TRANSFORMED @ N
    steps = sae.LogTransform(), KnownVariances(), sae.BackTransform(), sae.MLCBenchmark(target)
    values = predict(*steps, y=np.exp(Y))
    assert_allclose(values @ N, target)
    # At the constrained maximum, the likelihood's gradient is parallel to the constraint's.
    rest = LOG_NORMAL_REST + (values - BACK_TRANSFORMED) * N
    multipliers = np.linalg.solve(NEW_UNIT_COVARIANCE, np.log(rest / LOG_NORMAL_REST)) / rest
    assert_allclose(multipliers, multipliers[0], rtol=1e-5)


def test_survey_values_and_bounds():
    assert_allclose(predict(ShareAbove()), [1 / 2, 1, 1, 5 / 6])
    # The shares add up to 34 units, and the survey's share of 5/6 asks for 40 * 5/6.
    expected = np.array([1 / 2, 1, 1, 5 / 6]) * (40 * 5 / 6) / 34
    assert_allclose(predict(ShareAbove(), sae.RatioBenchmark()), expected)
    # Two domains stay at 1, so the other two go from 10 units to 11.
    assert_allclose(predict(ShareAbove(), sae.RatioBenchmark(35)), [0.55, 1, 1, 11 / 12])


def test_outputs_that_are_not_additive():
    model = Extremes().fit(X, Y)
    assert_allclose(model.predict(SAMPLED), [[1, 3], [3, 5], [8, 10]])
    table = sae.estimate(model, SAMPLED, mse=None, by="region")
    assert_allclose(table.loc["lowest", "estimate"], [1, 8])
    assert_allclose(table.loc["highest", "estimate"], [5, 10])
    assert table["total"].isna().all()
    with pytest.raises(ValueError, match="add up"):
        predict(Extremes(), sae.RatioBenchmark())


@pytest.mark.parametrize("wrap", [clone, sae.make_pipeline], ids=["alone", "in a pipeline"])
def test_extra_argument_of_fit(wrap):
    time = [1, 2, 2, 1, 1, 2]
    assert_allclose(wrap(Latest()).fit(X, Y, time=time).predict(SAMPLED), [3, 3, 10])
    by_name = wrap(Latest()).fit(X.assign(month=time), Y, time="month")
    assert_allclose(by_name.predict(SAMPLED), [3, 3, 10])


@in_both_pipelines
def test_transform_subclass(chain):
    steps = LogOfOneMore(), KnownVariances(), sae.BackTransform()
    assert_allclose(predict(*steps, y=np.expm1(Y), chain=chain), BACK_TRANSFORMED - 1)


@in_both_pipelines
def test_adjustment_subclass(chain):
    model = chain(Simulated(), Raise(3.0)).fit(X, Y)
    assert_allclose(model.predict(FRAME), BLUP + 3)
    # Raised by 0, the errors stay 2; the model's formula must not be taken for the chain's.
    table = sae.estimate(model.set_params(raise__amount=0.0).fit(X, Y), FRAME, n_resamples=20)
    assert table.attrs["mse"] == "bootstrap"
    assert_allclose(table["mse"], 4)


@in_both_pipelines
def test_benchmark_subclass(chain):
    assert_allclose(predict(KnownVariances(), EqualShares(), chain=chain), BLUP - 23 / 40)
    # The regions' estimates add up to 49 and 174, over 14 and 26 units.
    regional = EqualShares({"n": 56, "s": 200}, by="region")
    assert_allclose(predict(KnownVariances(), regional, chain=chain) - BLUP, [0.5, 0.5, 1, 1])
    # Every batch misses its truth by 3 in all domains, which the true total makes up for.
    exact = chain(Batched(), EqualShares(230, exact_target=True)).fit(X, Y)
    assert_allclose(sae.estimate(exact, FRAME, **BOOTSTRAP)["mse"], 0, atol=1e-20)
