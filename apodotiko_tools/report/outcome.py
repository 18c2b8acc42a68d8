"""What a run has come to: its published model's figures, or why it has none."""

from apodotiko.engine.budget import spent_epsilon
from apodotiko.engine.figures import chosen_on
from apodotiko.engine.state import State
from apodotiko.engine.stopping import MAJORITY_ANSWERS
from apodotiko.errors import counted
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.wording import FLATTERS, figures_text, ranges_of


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


def result_sentences(run: StoredRun) -> list[str]:
    """Beside accuracies, a loss under the heading Best would be taken for another."""
    state, figures = run.checkpoint.state, run.figures
    if figures is None:
        return []
    metrics, ranges = (
        {name: it for name, it in figures.metrics.items() if name != MAJORITY_ANSWERS},
        {name: it for name, it in ranges_of(figures.unpooled).items() if name != MAJORITY_ANSWERS},
    )
    text, round = figures_text(metrics, ranges, figures.split, figures.left_out, ", "), figures.model.round
    if not run.is_finished:
        return [f"So far, the model of round {round} was the last to be measured: {text}"]
    said = [f"Best is the {run.metric.name} of the published model, which is from round {round}: {text}"]
    said += ["Only a panel of the clients measured it, since spec.stop.maxCostUsd was spent"] * (not figures.asked_all)
    return said + [FLATTERS.capitalize()] * (chosen_on(state) == "test") + _privacy_sentences(state)


def _privacy_sentences(state: State) -> list[str]:
    if (spent := spent_epsilon(state)) is None:
        return []
    if state.spec.epsilon:
        return [f"It spent epsilon {spent:.3g} for each person, which covers these metrics: they have noise in them"]
    return [f"It spent epsilon {spent:.3g} for each client's updates, which does not cover these exact metrics"]
