"""The parametric bootstrap of a whole chain."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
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
    offered,
    require,
)
from ..base.chain import refit_steps, split_chain
from ..base.descriptions import BatchSimulator
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..exceptions import ResamplingWarning, TransformWarning, collect_warnings, warn
from ..inputs.limits import require_memory
from ..parallel import run_tasks, seed_sequence
from .reporting import Reporting

# Task sizes never depend on n_jobs, so neither do the random numbers.
_BATCH_VALUES = 25_000
_REFITS_PER_TASK = 4
_PILOT_DRAWS = 100
_ENOUGH_TO_JUDGE = 50
_ESTIMATES_JUDGED = 200
_FAILURES = (ValueError, ArithmeticError)  # LinAlgError is a ValueError


class Replicates(NamedTuple):
    """Estimates, true values and (where the model has one) spread, with a row per replicate."""

    values: FloatArray
    truth: FloatArray
    spread: FloatArray | None
    counts: dict[str, int]

    def of_quantity(self, j: int) -> "Replicates":
        """Those of one among several quantities."""
        spread = None if self.spread is None else self.spread[:, j]
        return Replicates(self.values[:, j], self.truth[:, j], spread, self.counts)


class _Outcome(NamedTuple):
    """What one task gives: blocks of (values, truth, spread), tallies, and its errors."""

    blocks: list[tuple[FloatArray, FloatArray, FloatArray | None]]
    counts: Counter[str]
    errors: list[str]


class _Runner:
    """Runs the replicates of one task. Subclasses say how to get a block of them."""

    task_size: int

    def __init__(self, estimates: Estimates, reporting: Reporting) -> None:
        self.rows, self.steps, self.reporting = estimates.rows, estimates.steps, reporting

    def _run(self, rng: np.random.Generator, count: int, counts: Counter[str]) -> Estimates:
        raise NotImplementedError

    def _attempt(self, rng: np.random.Generator, count: int, outcome: _Outcome) -> None:
        with collect_warnings() as caught:
            estimates = self._run(rng, count, outcome.counts)
        stalled = any(isinstance(warning, ConvergenceWarning) for warning in caught)
        outcome.counts["n_not_converged"] += stalled
        assert estimates.truth is not None
        shape, mean = estimates.values.shape, self.reporting.mean
        spread = None if estimates.spread is None else np.broadcast_to(estimates.spread, shape)
        truth = np.broadcast_to(estimates.truth, shape)
        spread = None if spread is None else self.reporting.spread(spread)
        outcome.blocks.append((mean(estimates.values), mean(truth), spread))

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
        sample = replicate.sample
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
        self.task_size = max(1, _BATCH_VALUES // domains)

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
            estimates = step._apply(estimates)
        return estimates

    def __call__(self, task: tuple[np.random.SeedSequence, int]) -> _Outcome:
        outcome = _Outcome([], Counter(), [])
        try:
            self._attempt(np.random.default_rng(task[0]), task[1], outcome)
        except _FAILURES:  # one bad replicate must not take the others with it
            self._one_by_one(*task, outcome)
        return outcome


def _runner(estimates: Estimates, reporting: Reporting) -> _Runner:
    model, later = split_chain(estimates.steps)
    if all(step._takes_batches and step._own_weights is None for step in later):
        simulate = None
        if design_based := offered(model, DrawsFromDesign):
            simulate = design_based._design_simulator(estimates.rows)
        elif batched := offered(model, CanBeSimulatedInBatches):
            simulate = batched._batch_simulator(estimates.rows)
        if simulate is not None:
            return _Batches(estimates, reporting, simulate)
    return _Refits(estimates, reporting)


def bootstrap(
    estimates: Estimates,
    reporting: Reporting,
    n_resamples: int,
    random_state: Any,
    n_jobs: int | None,
) -> Replicates:
    """Draw populations from the fitted model, and run the whole chain on each one's survey."""
    values = reporting.mean(estimates.values)
    require_memory(
        8 * n_resamples * values.size,
        f"A bootstrap of {n_resamples} replicates for {values.size} estimates",
        "Use fewer replicates or rows.",
    )
    with collect_warnings():  # predicting has already given them
        runner = _runner(estimates, reporting)
    starts = range(0, n_resamples, runner.task_size)
    seeds = seed_sequence(random_state).spawn(len(starts))
    sizes = [min(runner.task_size, n_resamples - start) for start in starts]
    outcomes = run_tasks(runner, list(zip(seeds, sizes, strict=True)), n_jobs, "Bootstrap")

    blocks = [block for outcome in outcomes for block in outcome.blocks]
    errors = [error for outcome in outcomes for error in outcome.errors]
    kept = np.zeros(0, dtype=bool)
    if blocks:
        drawn, truth = (np.concatenate([block[i] for block in blocks]) for i in range(2))
        # A row that the model has no estimate or no error for stays missing, and is no failure.
        finite = np.isfinite(drawn - truth).reshape(len(drawn), -1)
        kept = finite[:, finite.any(axis=0)].all(axis=1)
    counts = {"n_resamples": n_resamples, "n_failed": n_resamples - int(kept.sum())}
    for name in ("n_not_converged", "n_clipped"):
        counts[name] = int(sum(outcome.counts[name] for outcome in outcomes))
    _report(counts, errors[0] if errors else "an estimate was not finite.")
    drawn, truth = drawn[kept], truth[kept]
    _warn_if_dominated(drawn - truth)
    spreads = [block[2] for block in blocks if block[2] is not None]
    spread = np.concatenate(spreads)[kept] if len(spreads) == len(blocks) else None
    return Replicates(drawn, truth, spread, counts)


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


def _warn_if_dominated(errors: FloatArray) -> None:
    """Warn when a few replicates make most of the MSE of most estimates."""
    if len(errors) < _ENOUGH_TO_JUDGE:
        return
    step = max(1, errors[0].size // _ESTIMATES_JUDGED)
    squares = np.sort(errors.reshape(len(errors), -1)[:, ::step] ** 2, axis=0)
    totals, largest = squares.sum(axis=0), squares[-(len(errors) // 20) :].sum(axis=0)
    # Of normal errors, the largest 5% make 28% of the MSE.
    if 2 * np.count_nonzero(largest > 0.75 * totals) > np.count_nonzero(totals > 0):
        warn(
            "In most domains, 5% of the bootstrap replicates make over 75% of the MSE: the method "
            "has rare, very large errors on such data. The MSE and the CV then depend much on "
            "random_state. Use more replicates, or a more stable method.",
            ResamplingWarning,
        )
