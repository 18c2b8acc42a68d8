"""Was it worth it? For each client, the published model beside one that it trained alone."""

from dataclasses import asdict, dataclass
from typing import Any

from apodotiko.actions.compare import Compared, Estimate
from apodotiko.driver.by_client import NO_MERITS
from apodotiko.engine.records import ComparisonRecord
from apodotiko.engine.stopping import LOPSIDED_SHARE
from apodotiko.resources.training import Metric
from apodotiko.tasks.outlines import outlines
from apodotiko_tools.report.alignment import aligned
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.wording import title_of


@dataclass(frozen=True)
class Worth:
    metric: Metric
    """The one that the verdicts are by."""
    clients: list[ComparisonRecord]

    @property
    def answered(self) -> list[ComparisonRecord]:
        return [it for it in self.clients if it.metrics]

    @property
    def measured(self) -> list[ComparisonRecord]:
        return [it for it in self.clients if self.metric.name in it.metrics]

    @property
    def other_metrics(self) -> list[str]:
        names = {name for it in self.clients for name in it.metrics}
        return sorted(names - {self.metric.name, *NO_MERITS})

    def verdict(self, client: ComparisonRecord) -> str:
        compared = client.metrics.get(self.metric.name)
        if compared is None or compared.difference.low is None or compared.difference.high is None:
            return "cannot tell"
        if compared.difference.low <= 0 <= compared.difference.high:
            return "no clear difference"
        is_higher = compared.difference.low > 0
        return "federated is better" if is_higher == (self.metric.goal == "maximize") else "alone is better"

    def table(self, name: str) -> list[list[str]]:
        """With its headings."""
        has_verdict = name == self.metric.name
        table = [
            ["Site", *["Verdict"] * has_verdict, "Training rows", "Held-out rows", "Federated", "Alone", "Difference"]
        ]
        for client in self.answered:
            counts = ["withheld" if client.hides_counts else f"{n:,}" for n in (client.train_samples, client.samples)]
            figures = _figures(client.metrics.get(name))
            table.append([client.client, *[self.verdict(client)] * has_verdict, *counts, *figures])
        return table

    @property
    def absences(self) -> list[str]:
        """A sentence for each cause."""
        causes: dict[str, list[str]] = {}
        for client in self.clients:
            if not client.metrics:
                causes.setdefault(client.message, []).append(client.client)
        return [f"No figures from {', '.join(names)}: {cause}" for cause, names in causes.items()]

    def as_text(self) -> str:
        heading = f"{title_of(self.metric.name)} on each site's own held-out rows, with 95% intervals:"
        table = [heading, aligned(self.table(self.metric.name))] if self.answered else []
        return "\n".join([*table, *self.absences])

    def as_json(self) -> list[dict[str, Any]]:
        return [
            {
                "client": it.client,
                "trainSamples": it.train_samples if it.metrics and not it.hides_counts else None,
                "testSamples": it.samples if it.metrics and not it.hides_counts else None,
                "aloneRounds": it.alone_rounds,
                "metrics": {name: asdict(compared) for name, compared in it.metrics.items()},
                "verdict": self.verdict(it),
                "message": it.message,
            }
            for it in self.clients
        ]


def worth_of(run: StoredRun) -> Worth | None:
    """None if the published model was not compared."""
    state = run.checkpoint.state
    if state.best is None or not run.is_finished:
        return None
    newest = {it.client: it for it in run.current(ComparisonRecord) if it.model_round == state.best.model.round}
    return Worth(_telling_metric(run), [newest[name] for name in sorted(newest)]) if newest else None


def why_not_compared(run: StoredRun) -> str:
    """Empty unless the task would have been compared, but for its central test set."""
    state = run.checkpoint.state
    outline, is_unasked = outlines().get(state.spec.task.name), state.spec.evaluation.compare_alone is None
    has_no_rows = (
        state.phase == "Succeeded" and state.preparing.traits.has_central_test and not state.preparing.first_model
    )
    return outline.why_not_compared if outline and is_unasked and has_no_rows else ""


def _telling_metric(run: StoredRun) -> Metric:
    """The loss may have chosen the model, but it tells a reader little."""
    state = run.checkpoint.state
    metrics = run.figures.values if run.figures else {}
    if state.spec.stop.metric:
        return state.spec.stop.metric
    if "auc" in metrics and metrics.get("majority_baseline", 0) >= LOPSIDED_SHARE:
        return Metric(name="auc", goal="maximize")
    if "accuracy" in metrics:
        return Metric(name="accuracy", goal="maximize")
    return Metric(name="mae", goal="minimize") if "mae" in metrics else run.metric


def _figures(compared: Compared | None) -> list[str]:
    if compared is None:
        return ["-"] * 3
    size = max(abs(compared.federated.value), abs(compared.alone.value))
    form = ",.0f" if size >= 1000 else ".1f" if size >= 10 else ".3f" if size >= 0.01 or not size else ".2e"
    return [_shown(compared.federated, form), _shown(compared.alone, form), _shown(compared.difference, f"+{form}")]


def _shown(estimate: Estimate, form: str) -> str:
    if estimate.low is None or estimate.high is None:
        return f"{estimate.value:{form}}"
    return f"{estimate.value:{form}} ({estimate.low:{form}} to {estimate.high:{form}})"
