"""What a run has come to: its published model's figures, or why it has none."""

from collections.abc import Collection

from apodotiko.engine.budget import spent_epsilon
from apodotiko.engine.figures import chosen_on
from apodotiko.engine.records import WarningRecord
from apodotiko.engine.state import State
from apodotiko.engine.stopping import MAJORITY_ANSWERS
from apodotiko.errors import counted
from apodotiko_tools.report.clients import first_few
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.wording import FLATTERS, figures_text, ranges_of, title_of

_MOST_WARNINGS = 20
_OPTIMISTIC = (
    "It has seen these rows, so it will do a little worse on new ones; testFraction or leaveOneSiteOut measures that"
)


def why_unfinished(run: StoredRun) -> str:
    """Empty for a run that has succeeded."""
    state = run.checkpoint.state
    if run.is_finished:
        return ""
    after = f"after {counted(state.rounds, 'round')}"
    if state.phase == "Failed":
        return f"{run.folder} is unfinished, and has no result: it failed {after}: {state.message}"
    what = f"it was paused {after}" if state.spec.suspend else f"it was stopped {after}, or is still running"
    return f"{run.folder} is unfinished, and has no result: {what}"


def main_metric(metrics: Collection[str]) -> str | None:
    return next((it for it in ("concordance", "r2", "auc", "accuracy", "loss") if it in metrics), None)


def headline(run: StoredRun) -> str:
    """The one figure that says the most, with its interval, and whose rows it is of."""
    if not (run.is_finished and (figures := run.figures)):
        return ""
    if (name := figures.curves.metric if figures.curves else main_metric(figures.metrics)) is None:
        return ""
    value, interval = figures.metrics[name], figures.curves and figures.curves.interval
    spread = " (95% interval {:.3f} to {:.3f})".format(*interval) if interval else ""
    count = f"{figures.samples:,} " * bool(figures.samples)
    rows = f"the {count}rows that it was fitted to" if figures.split == "training" else f"{count}held-out samples"
    return f"{title_of(name)} {value:.3f}{spread}, on {rows}"


def warnings_of(run: StoredRun) -> list[str]:
    """Those about the data and the result. The others are of the machines."""
    records = (it for it in run.current(WarningRecord) if not it.reason.endswith("Failed"))
    said = [*run.task_warnings, *(it.message for it in records if not (run.task_warnings and it.reason == "Data"))]
    return first_few(list(dict.fromkeys(said)), _MOST_WARNINGS)


def computation_sentences(run: StoredRun) -> list[str]:
    state, totals = run.checkpoint.state, run.checkpoint.state.totals
    time = f"{state.seconds / 60:,.1f} minutes" if state.seconds >= 120 else f"{state.seconds:,.1f} seconds"
    time, usd = time + " of virtual time" * run.is_simulated, totals.cost_usd
    clients = counted(len(state.clients), "client")
    jobs, gap = counted(totals.invocations, "computing job"), state.selection_bias
    return [
        f"It took {counted(state.rounds, 'round')} of messages with {clients}, in {time}.",
        f"Renting the computers for that would cost about {usd:,.{2 if usd >= 1 else 4}f} US dollars.",
        f"The clients did {jobs}: for {totals.cold_starts:,} a program had to be started first, and "
        f"{totals.failures:,} ended in a technical error.",
        *[f"The busiest client did {gap:,} more of them than the least busy."] * bool(gap),
    ]


def result_sentences(run: StoredRun) -> list[str]:
    state, figures = run.checkpoint.state, run.figures
    if figures is None or (state.steps and not figures.values):
        return _privacy_sentences(state) if figures else []
    metrics, ranges = (
        {name: it for name, it in figures.metrics.items() if name != MAJORITY_ANSWERS},
        {name: it for name, it in ranges_of(figures.unpooled).items() if name != MAJORITY_ANSWERS},
    )
    text, round = figures_text(metrics, ranges, figures.split, figures.left_out, ", "), figures.model.round
    if not run.is_finished:
        return [f"So far, the model of round {round} was the last to be measured: {text}"]
    said = [f"The published model{f', from round {round},' * (not state.steps)} has {text}"]
    said += [_OPTIMISTIC] * (figures.split == "training")
    said += ["Only a panel of the clients measured it, since spec.stop.maxCostUsd was spent"] * (not figures.asked_all)
    return said + [FLATTERS.capitalize()] * (chosen_on(state) == "test") + _privacy_sentences(state)


def _privacy_sentences(state: State) -> list[str]:
    if (spent := spent_epsilon(state)) is None:
        return []
    if state.spec.epsilon:
        return [f"It spent epsilon {spent:.3g} for each person, which covers these metrics: they have noise in them"]
    return [f"It spent epsilon {spent:.3g} for each client's updates, which does not cover these exact metrics"]
