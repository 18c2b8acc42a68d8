"""`apodotiko compare`: several strategies on the same seeds, the rivals tuned first if that is asked for.

It keeps no state but its runs. A seed gives one result, so the same command makes the same choices, and resumes.
"""

import hashlib
import json
import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from apodotiko.driver.formats import read_checkpoint
from apodotiko.engine.records import EvaluationRecord
from apodotiko.engine.stopping import watched_metric
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.plugins import strategy_class
from apodotiko.resources.loader import Plan
from apodotiko_tools.local.going_on import GoingOn
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.workers import WorkerPool, cores, worker_pool
from apodotiko_tools.local.workspace import IDENTITY, SUMMARY, open_workspace, store_in
from apodotiko_tools.report.comparison import Row, compare_runs
from apodotiko_tools.report.run import StoredRun, load_run
from apodotiko_tools.simulator import tuning
from apodotiko_tools.simulator.profile import Profile
from apodotiko_tools.simulator.racing import Bar, Goal, Trial, spent
from apodotiko_tools.simulator.simulation import simulate
from apodotiko_tools.simulator.tuning import OURS, SpecSettings

TUNING_SEED = 100
_MOST_TO_FEDAVG: dict[Goal, int] = {"time": 3, "cost": 15}
_LIMITS = {"time": "maxSeconds", "cost": "maxCostUsd"}
_ANY_ROUNDS = 10_000_000
MOST_TO_LEADER = 1.25
_FEW_RIVALS = 3
_FIRST_SHARE_OF_FEDAVG, _WIDENING = 0.15, 1.5


@dataclass(frozen=True)
class Standings:
    runs: dict[str, list[StoredRun]]
    goal: Goal | None = None
    settings: dict[str, SpecSettings] = field(default_factory=dict)
    """What each rival's tuning chose."""
    behind: list[str] = field(default_factory=list)
    """The rivals that were too far behind on the tuning seed to be run on the others."""

    def rows(self) -> dict[str, Row]:
        return {row.label: row for row in compare_runs(self.runs)}

    def best_rival(self) -> str | None:
        """By the median of the seeds. None if no rival's median run reached the target."""
        needs = {name: self._spent(row) for name, row in self.rows().items() if name in self.settings}
        return min((name for name in needs if needs[name]), key=lambda name: needs[name] or 0, default=None)

    def ratio(self) -> float | None:
        """Ours over the best rival."""
        rows, rival = self.rows(), self.best_rival()
        ours = self._spent(rows[OURS]) if OURS in rows else None
        return ours / (self._spent(rows[rival]) or 1) if ours and rival else None

    def sentences(self) -> list[str]:
        # The trials of a rival that is behind were all cut short, so its choice says little.
        chosen = {name: it for name, it in self.settings.items() if name not in self.behind}
        lines = [f"{name}, tuned for {self.goal}: {tuning.as_text(it)}" for name, it in chosen.items()]
        if self.behind:
            lines.append(
                f"Not run further, since they passed {MOST_TO_LEADER}x the leader's {self.goal}, or learned at less "
                f"than half its pace, on the tuning seed: {', '.join(self.behind)}"
            )
        if ratio := self.ratio():
            lines.append(f"{OURS}, untuned, has {ratio:.2f}x the {self.goal} of the best rival, {self.best_rival()}")
        return lines

    def _spent(self, row: Row) -> float | None:
        return row.cost_usd if self.goal == "cost" else row.seconds


async def compare(plan: Plan, names: Sequence[str], seeds: int, options: RunOptions, profile: Profile) -> Standings:
    """Each strategy with the file's settings."""
    if tuning.WITH_STEP in names:
        raise InputError(f"--strategies: {tuning.WITH_STEP} needs --tune")
    _require_installed(names)
    variants = {name: [plan.varied(name, seed) for seed in range(1, seeds + 1)] for name in names}
    async with _simulations(plan, options, profile) as simulations:
        runs: dict[str, list[StoredRun]] = {name: [] for name in names}
        for name in names:
            for variant in variants[name]:
                folder = options.out / f"{name}-{variant.training.spec.seed}"
                options.say(f"simulating into {folder}")
                await simulate(
                    variant, replace(options, out=folder, compared_in=options.out), profile, simulations.pool
                )
                runs[name].append(load_run(folder))
    return Standings(runs)


async def compare_tuned(
    plan: Plan, names: Sequence[str], seeds: int, options: RunOptions, profile: Profile, goal: Goal
) -> Standings:
    _check(plan, names, seeds, profile, goal)
    async with _simulations(plan, options, profile) as simulations:
        fedavg = [await _fedavg(simulations, plan, seed) for seed in range(1, seeds + 1)]
        plan = _limited_by(fedavg, plan)
        rivals, best = [name for name in names if name != OURS], dict[str, Trial]()
        for name in rivals:
            best[name] = await _tune(simulations, plan, name, _bar(goal, best, len(rivals)), fedavg)
        # One seed is noisy, so a rival that reached the target stays in, even if a later one was far better.
        has_leader = _bar(goal, best, len(rivals)).leader is not None
        behind = [name for name in rivals if has_leader and best[name].spent == math.inf]
        standings = Standings({}, goal, {name: trial.settings for name, trial in best.items()}, behind)
        for name in (name for name in names if name not in behind):
            tuned = tuning.with_settings(plan, name, standings.settings.get(name, {}))
            standings.runs[name] = [
                await simulations.kept(tuned.changed(seed=seed), f"{name}-{seed}") for seed in range(1, seeds + 1)
            ]
    return standings


def _bar(goal: Goal, best: dict[str, Trial], rivals: int) -> Bar:
    """What a rival must keep up with on the tuning seed to stay in the comparison."""
    leader = min(best.values(), default=None)
    if rivals <= _FEW_RIVALS or leader is None or leader.spent == math.inf:
        return Bar(goal)
    return Bar(goal, MOST_TO_LEADER * leader.spent, leader)


def _check(plan: Plan, names: Sequence[str], seeds: int, profile: Profile, goal: Goal) -> None:
    spec = plan.training.spec
    if watched_metric(spec.stop, {}).target is None:
        raise InputError("spec.stop: --tune needs a target; set targetAccuracy or metric.target")
    if spec.server_step:
        raise InputError("spec.serverStep: would replace every strategy's own, and --tune chooses it; leave it out")
    if seeds >= TUNING_SEED:
        raise InputError(f"--seeds: must be below {TUNING_SEED}, which is the seed that --tune uses")
    if goal == "cost" and not any(it.usd_per_second or it.usd_per_invocation for it in profile.classes):
        raise InputError("--profile: has no prices, so nothing can be tuned for cost")
    _require_installed([name for name in names if name != tuning.WITH_STEP])
    for name in names:  # A wrong one is refused now, and not hours later.
        tuning.with_settings(plan, name, {})  # So that the file's own faults are not blamed on --tune.
        for settings in (*tuning.local_rates(plan), *tuning.main_settings(name, plan, 1)):
            try:
                tuning.with_settings(plan, name, settings)
            except InputError as error:
                raise InputError(f"--tune: would try {name} with {tuning.as_text(settings)}, but {error}") from None


def _require_installed(names: Sequence[str]) -> None:
    for name in names:
        strategy_class(name, "--strategies")


async def _fedavg(simulations: "_Simulations", plan: Plan, seed: int) -> StoredRun:
    fedavg = plan.varied("fedavg", seed).changed(mlflow=None)
    run = await simulations.kept(fedavg, f"limits/fedavg-{seed}", tries_again=True)
    if (state := run.checkpoint.state).phase == "Failed":
        raise ApodotikoError(f"FedAvg, whose runs set the others' limits, failed: {state.message}")
    return run


def _limited_by(fedavg: list[StoredRun], plan: Plan) -> Plan:
    # Rounds differ in length a hundredfold, so a limit on them would favour long ones.
    stop = plan.training.spec.stop.manifest() | {"maxRounds": _ANY_ROUNDS}
    for goal, times in _MOST_TO_FEDAVG.items():
        if 0 < (most := times * median(spent(run, goal) for run in fedavg)) < stop.get(_LIMITS[goal], 1e9):
            stop[_LIMITS[goal]] = most
    return plan.changed(stop=stop)


async def _tune(simulations: "_Simulations", plan: Plan, name: str, bar: Bar, fedavg: list[StoredRun]) -> Trial:
    """With nobody to keep up with, the trials advance together, so that a poor first one does not run to its end."""
    plan = plan.changed(seed=TUNING_SEED, mlflow=None)
    round_seconds = median(run.checkpoint.state.seconds / max(1, run.checkpoint.state.rounds) for run in fedavg)
    grid = tuning.main_settings(name, plan, round_seconds)
    usual = median(spent(run, bar.goal) for run in fedavg)
    most = _FIRST_SHARE_OF_FEDAVG * usual
    while bar.leader is None and most < usual:
        if (best := await _best_trial(simulations, plan, name, grid, replace(bar, most=most))).spent < math.inf:
            return best
        most *= _WIDENING
    return await _best_trial(simulations, plan, name, grid, bar)


async def _best_trial(simulations: "_Simulations", plan: Plan, name: str, grid: list[SpecSettings], bar: Bar) -> Trial:
    """A trial must keep up with `bar`, and with this rival's best trial so far."""
    trials = list[Trial]()

    async def best_after(candidates: list[SpecSettings]) -> Trial:
        for settings in candidates:
            arrived = [it for it in (bar.leader, *trials) if it and it.spent < math.inf]
            raised = Bar(bar.goal, min([bar.most, *(it.spent for it in trials)]), min(arrived, default=None))
            tried = tuning.with_settings(plan, name, settings)
            run = await simulations.kept(tried, f"tuning/{name}", tuning.as_text(settings), bar=raised)
            trials.append(raised.judge(run, settings))
        return min(trials)

    best = await best_after([rate | grid[0] for rate in tuning.local_rates(plan)])
    return await best_after([best.settings | other for other in grid[1:]])


@dataclass(frozen=True)
class _Simulations:
    options: RunOptions
    profile: Profile
    pool: WorkerPool
    told: set[Path] = field(default_factory=set)
    """The runs that the output has named. Tuning comes back to them many times."""

    async def kept(
        self, plan: Plan, name: str, what: str = "", tries_again: bool = False, bar: Bar | None = None
    ) -> StoredRun:
        """In a folder named for all that decides it, so that runs are shared, and a changed file meets no old ones.

        The run pauses once it is behind `bar`.
        """
        identity = json.dumps([plan.training.spec.manifest(), list(plan.clients), self.profile.manifest()])
        folder = self.options.out / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
        run = load_run(folder) if (folder / IDENTITY).exists() and read_checkpoint(store_in(folder)) else None
        # A failure, as from a rate that is too high, is a result. Going on from it would change what was chosen.
        is_over = run and (folder / SUMMARY).exists() and not (tries_again and run.checkpoint.state.phase == "Failed")
        stands = is_over or (run and bar and bar.stops(run.curve(), run.metric))
        if run and stands and folder in self.told:
            return run
        quietly = replace(self.options, out=folder, say=lambda line: None, compared_in=self.options.out)
        if stands:
            with open_workspace(folder, plan, "simulate") as workspace:
                GoingOn(workspace, plan, quietly)  # Refuses a run of other data or code.
        doing = "going on with" if folder in self.told else "simulating into"
        self.options.say(f"{doing} {folder}" + f" ({what})" * bool(what))
        self.told.add(folder)
        if run is None or not stands:
            curve = run.curve() if run else []

            def pauses_after(evaluation: EvaluationRecord) -> bool:
                curve.append(evaluation)
                return bar is not None and bar.stops(curve, watched_metric(plan.training.spec.stop, evaluation.metrics))

            await simulate(plan, quietly, self.profile, self.pool, pauses_after)
            run = load_run(folder)
        measures, state = run.measures(), run.checkpoint.state
        used = f"{measures.seconds:,.0f} virtual seconds and ${measures.cost_usd:.4f}"
        if measures.reached:
            self.options.say(f"  reached in {used}")
        else:
            self.options.say(
                f"  behind after {used}" if state.phase == "Running" else f"  not reached: {state.message}"
            )
        return run


@asynccontextmanager
async def _simulations(plan: Plan, options: RunOptions, profile: Profile) -> AsyncIterator[_Simulations]:
    options.require_parts(plan)
    options.out.mkdir(parents=True, exist_ok=True)
    async with worker_pool(options, options.workers or cores()) as pool:
        yield _Simulations(options, profile, pool)
