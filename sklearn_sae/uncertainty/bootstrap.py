"""The parametric bootstrap of a whole chain."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._arrays import FloatArray
from ..base import Step, refit_chain, run_chain
from ..base.capabilities import (
    CanBeSimulated,
    CanBeSimulatedInBatches,
    ChoosesSimulator,
    DrawsFromDesign,
    HasPosterior,
    offered,
    require,
)
from ..base.chain import apply_step, refit_steps, split_chain
from ..base.descriptions import BatchSimulator
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..carriers.split_rows import SplitRows
from ..exceptions import ResamplingWarning, TransformWarning, collect_warnings, warn
from ..inputs.limits import require_memory
from ..parallel import seed_sequence, stream_tasks
from .intervals import may_need_link
from .replicates import Gathered, Replicates, mean_squared_errors
from .reporting import Reporting

# Task sizes never depend on n_jobs, so neither do the random numbers.
_BATCH_VALUES = 25_000
_MOST_MERGED = 4
_TASKS_AHEAD = 8
_REFITS_PER_TASK = 4
_LEAST_POSTERIOR_DRAWS = 16  # each task passes over the whole condensed census
_PILOT_DRAWS = 100
_FAILURES = (ValueError, ArithmeticError)  # LinAlgError is a ValueError


class Bootstrapped(NamedTuple):
    """The replicates that did not fail, their MSE, and the tallies for the table's ``attrs``.

    ``method`` is "bootstrap", or "posterior" where nothing was fitted again.
    """

    replicates: Replicates
    mse: FloatArray
    counts: dict[str, int]
    method: str


class _Outcome(NamedTuple):
    """What one task gives: blocks of replicates and whether each is finite, tallies, errors."""

    blocks: list[tuple[Replicates, bool]]
    counts: Counter[str]
    errors: list[str]


def _in_shape(values: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """``broadcast_to``, which is slow, only where it is needed."""
    is_whole = np.size(values) == prod(shape)
    return np.reshape(values, shape) if is_whole else np.broadcast_to(values, shape)


class _Runner:
    """Runs the replicates of one task. Subclasses say how to get a block of them."""

    task_size: int
    most_merged = 1

    def __init__(self, estimates: Estimates, reporting: Reporting) -> None:
        self.rows, self.steps, self.reporting = estimates.rows, estimates.steps, reporting
        self.needs_values = may_need_link(estimates)

    def task_sizes(self, left: int) -> Iterator[int]:
        """Large tasks make threads meet less often, and small ones let them finish together."""
        while left:
            merged = min(max(left // (_TASKS_AHEAD * self.task_size), 1), self.most_merged)
            size = min(merged * self.task_size, left)
            left -= size
            yield size

    def _run(self, rng: np.random.Generator, count: int, counts: Counter[str]) -> Estimates:
        raise NotImplementedError

    def _attempt(self, rng: np.random.Generator, count: int, outcome: _Outcome) -> None:
        with collect_warnings() as caught:
            estimates = self._run(rng, count, outcome.counts)
        stalled = any(isinstance(warning, ConvergenceWarning) for warning in caught)
        outcome.counts["n_not_converged"] += stalled
        outcome.counts["n_held"] += estimates.is_held
        assert estimates.truth is not None
        shape, mean = estimates.values.shape, self.reporting.mean
        spread = None if estimates.spread is None else _in_shape(estimates.spread, shape)
        spread = None if spread is None else self.reporting.spread(spread)
        values, truth = mean(estimates.values), mean(_in_shape(estimates.truth, shape))
        errors = values - truth
        kept = values if self.needs_values else errors
        block = Replicates(kept, truth if self.needs_values else None, spread)
        outcome.blocks.append((block, bool(np.isfinite(errors).all())))

    def _one_by_one(self, seed: np.random.SeedSequence, count: int, outcome: _Outcome) -> None:
        for i in range(count):
            stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, i))
            try:
                self._attempt(np.random.default_rng(stream), 1, outcome)
            except _FAILURES as error:
                outcome.errors.append(str(error))

    def __call__(self, task: tuple[np.random.SeedSequence, int]) -> _Outcome:
        outcome = _Outcome([], Counter(), [])
        self._one_by_one(*task, outcome)
        return outcome


class _Refits(_Runner):
    """The general path: draw a survey, fit every step to it again, and predict."""

    task_size = _REFITS_PER_TASK

    def __init__(self, estimates: Estimates, reporting: Reporting) -> None:
        super().__init__(estimates, reporting)
        if self.rows.census is not None and not estimates.model._keeps_census:
            self.rows.census.keep()
        refusal = f"{type(estimates.model).__name__} has no model to bootstrap from."
        model, later = require(estimates.model, CanBeSimulated, refusal), split_chain(self.steps)[1]
        choosers = filter(None, (offered(step, ChoosesSimulator) for step in later))
        chosen = next((chooser._model_simulator(estimates) for chooser in choosers), None)
        self.simulate = chosen or model._simulator(self.rows)
        self.ends_on_scale = estimates.scale is not None
        maps = (step._truth_map(estimates) for step in later)
        self.truth_maps = [truth_map for truth_map in maps if truth_map is not None]

    def _run(self, rng: np.random.Generator, count: int, counts: Counter[str]) -> Estimates:
        replicate = self.simulate(rng)
        for truth_map in self.truth_maps:
            replicate = replicate._replace(truth=truth_map(rng, replicate))
        sample = replicate.sample.evolve(is_simulated=True)
        counts["n_clipped"] += 0 if sample.scale is None else sample.scale.count_outside(sample.y)
        estimates = run_chain(self._refit(sample), self.rows, True, replicate.truth, rng)
        return replace(estimates, values=estimates.values[None])

    def _refit(self, sample: Sample) -> list[Step]:
        if not self.ends_on_scale:
            return refit_chain(self.steps, sample)
        # The transform is held: the true values are on its scale, and a new fit would move that.
        return refit_steps(self.steps[len(sample.steps) :], sample)


class _Batches(_Runner):
    """The fast path: the model's kernel refits many replicates, and later steps take them all."""

    def __init__(
        self, estimates: Estimates, reporting: Reporting, simulate: BatchSimulator
    ) -> None:
        super().__init__(estimates, reporting)
        self.simulate, self.later = simulate, split_chain(self.steps)[1]
        if self.later and offered(estimates.model, DrawsFromDesign) is not None:
            self._prepare_for_design_draws()
        domains = max(len(self.rows), len(estimates.model._sample.domains))
        self.task_size, self.most_merged = max(1, _BATCH_VALUES // domains), _MOST_MERGED

    def _prepare_for_design_draws(self) -> None:
        # A fixed stream: what the steps decide here belongs to the survey, not to random_state.
        plain = prepared = self.simulate(np.random.default_rng(0), _PILOT_DRAWS)
        with suppress(*_FAILURES):  # the replicates meet the same failure, and report it
            for i, step in enumerate(self.later):
                self.later[i] = step._for_design_draws(plain, prepared)
                plain, prepared = step._apply(plain), self.later[i]._apply(prepared)

    def _run(self, rng: np.random.Generator, count: int, counts: Counter[str]) -> Estimates:
        estimates = replace(self.simulate(rng, count), rng=rng)
        for step in self.later:
            estimates = apply_step(step, estimates)
        return estimates

    def __call__(self, task: tuple[np.random.SeedSequence, int]) -> _Outcome:
        outcome = _Outcome([], Counter(), [])
        try:
            self._attempt(np.random.default_rng(task[0]), task[1], outcome)
        except _FAILURES:  # one bad replicate must not take the others with it
            self._one_by_one(*task, outcome)
        return outcome


def _takes_batches(estimates: Estimates) -> bool:
    later = split_chain(estimates.steps)[1]
    return all(step._takes_batches and step._own_weights is None for step in later)


def posterior_simulator(estimates: Estimates) -> BatchSimulator | None:
    """What draws true values given the survey, if the whole chain can take such draws."""
    model = offered(split_chain(estimates.steps)[0], HasPosterior)
    if model is None or not _takes_batches(estimates):
        return None
    with collect_warnings():  # predicting has already given them
        return model._posterior_simulator(estimates.rows)


def _runner(estimates: Estimates, reporting: Reporting, simulate: BatchSimulator | None) -> _Runner:
    model = split_chain(estimates.steps)[0]  # which may be a selector, that must choose again
    # A batch is drawn as each domain's sums, which say nothing of its subgroups.
    if simulate is None and _takes_batches(estimates) and not isinstance(estimates.rows, SplitRows):
        if design_based := offered(model, DrawsFromDesign):
            simulate = design_based._design_simulator(estimates.rows)
        elif batched := offered(model, CanBeSimulatedInBatches):
            simulate = batched._batch_simulator(estimates.rows)
    if simulate is None:
        return _Refits(estimates, reporting)
    return _Batches(estimates, reporting, simulate)


def bootstrap(
    estimates: Estimates,
    reporting: Reporting,
    n_resamples: int,
    random_state: Any,
    n_jobs: int | None,
    posterior: BatchSimulator | None = None,
) -> Bootstrapped:
    """Draw populations from the fitted model, and run the whole chain on each one's survey.

    With a ``posterior``, the survey stays as it is, and only the true values are drawn.
    """
    values = reporting.mean(estimates.values)
    require_memory(
        8 * n_resamples * values.size,
        f"A bootstrap of {n_resamples} replicates for {values.size} estimates",
        "Use fewer replicates or rows.",
    )
    with collect_warnings():  # predicting has already given them
        runner = _runner(estimates, reporting, posterior)
    if posterior is not None:
        runner.needs_values, runner.task_size = True, max(runner.task_size, _LEAST_POSTERIOR_DRAWS)
    sizes = list(runner.task_sizes(n_resamples))
    seeds = seed_sequence(random_state).spawn(len(sizes))
    gathered = Gathered(n_resamples, values.shape)
    tallies: Counter[str] = Counter()
    errors: list[str] = []

    def receive(outcome: _Outcome) -> None:
        for block, is_finite in outcome.blocks:
            gathered.add(block, is_finite)
        tallies.update(outcome.counts)
        errors.extend(outcome.errors[:1])

    stream_tasks(runner, list(zip(seeds, sizes, strict=True)), n_jobs, "Bootstrap", receive)
    replicates = gathered.usable()
    counts = {"n_resamples": n_resamples, "n_failed": n_resamples - len(replicates.values)}
    counts |= {name: int(tallies[name]) for name in ("n_not_converged", "n_clipped")}
    _report(counts, errors[0] if errors else "an estimate was not finite.")
    method = "posterior" if tallies["n_held"] else "bootstrap"
    return Bootstrapped(replicates, mean_squared_errors(replicates), counts, method)


def _report(counts: dict[str, int], first_error: str) -> None:
    total = counts["n_resamples"]
    failed = f"{counts['n_failed']} of {total} bootstrap replicates failed"
    if 2 * counts["n_failed"] > total:
        raise ValueError(f"{failed}, too many for an MSE. The first cause: {first_error}")
    if counts["n_failed"]:
        warn(
            f"{failed} and are left out, so the MSE may be too small. The first: {first_error}",
            ResamplingWarning,
        )
    if counts["n_not_converged"]:
        warn(
            f"The fit did not converge in {counts['n_not_converged']} of {total} bootstrap "
            "replicates. They are kept.",
            ConvergenceWarning,
        )
    if counts["n_clipped"]:
        warn(
            f"{counts['n_clipped']} bootstrap draws fell outside the range of the transform's "
            "inverse and were moved to its limit.",
            TransformWarning,
        )
