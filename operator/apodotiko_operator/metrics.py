"""Prometheus metrics. No label grows with rounds, and a deleted training's series go."""

from collections.abc import Callable, Iterator
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from apodotiko import limits
from apodotiko.engine.records import DropReason, DropRecord, InvocationRecord, Outcome, Record, RoundRecord
from apodotiko.engine.state import State
from apodotiko.strategies.apodotiko import score
from apodotiko_operator.kube import Key

_TRAINING = ("namespace", "training")
# A quantile is never shown above the top bucket, so that is as long as the longest fit.
_HOURS = (1, 2, 4, 8, 16, 24, 48, 96, limits.LONGEST_FIT_SECONDS / 3600)
_SECONDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1200, 1800, *(3600 * it for it in _HOURS))
_PHASES = ("Pending", "Running", "Suspended", "Succeeded", "Failed")
_FROM_STATUS = {
    "round": ("training_round", "Rounds folded so far."),
    "costUsd": ("training_cost_usd", "What the clients have cost so far."),
    "epsilon": ("training_epsilon", "The privacy spent so far."),
    "clients": ("training_clients", "Size of the fleet."),
    "trainingClients": ("training_busy_clients", "Clients that are training now."),
}


class Metrics(Collector):
    def __init__(self, per_client: bool = False) -> None:
        self.registry = registry = CollectorRegistry()
        self.trainings: Callable[[], list[tuple[Key, dict[str, Any], State | None]]] = list
        self._per_client = per_client

        def counter(name: str, help: str, *labels: str) -> Counter:
            return Counter(f"apodotiko_{name}", help, _TRAINING + labels, registry=registry)

        def histogram(name: str, help: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(f"apodotiko_{name}", help, _TRAINING + labels, buckets=buckets, registry=registry)

        self._fits = counter("invocations_total", "Fits that have ended, by outcome.", "hardware", "outcome")
        self._cold = counter("cold_starts_total", "Fits that started a new instance.", "hardware")
        self._dropped = counter("dropped_updates_total", "Updates that were never folded, by reason.", "reason")
        self._round = histogram("round_duration_seconds", "From a round's selection to its new model.", _SECONDS)
        self._fold = histogram("fold_duration_seconds", "From a round's close to its new model.", _SECONDS)
        self._fit = histogram("fit_duration_seconds", "Training time that clients report.", _SECONDS, "hardware")
        self._queued = histogram("fit_queued_seconds", "A fit's wait for a pod or for room.", _SECONDS, "hardware")
        self._starting = histogram("pod_starting_seconds", "From a pod's node to its readiness.", _SECONDS, "hardware")
        self._staleness = histogram("update_staleness", "Age of folded updates, in rounds.", (0, 1, 2, 3, 4, 5, 10))
        self.leader = Gauge("apodotiko_operator_leader", "1 on the replica that leads.", registry=registry)
        self.errors = Counter(
            "apodotiko_operator_errors_total", "Faults that the operator met.", ["kind"], registry=registry
        )
        for kind in ("api", "store", "fenced", "other"):
            self.errors.labels(kind)
        ProcessCollector(registry=registry)
        registry.register(self)

    def begin(self, key: Key, hardware_classes: set[str]) -> None:
        """Series start at zero, since `rate` cannot see a first increment."""
        for hardware in hardware_classes:
            self._cold.labels(*key, hardware)
            for by_hardware in (self._fit, self._queued, self._starting):
                by_hardware.labels(*key, hardware)
            for outcome in (outcome for group in get_args(Outcome) for outcome in get_args(group)):
                self._fits.labels(*key, hardware, outcome)
        for reason in get_args(DropReason):
            self._dropped.labels(*key, reason)
        for histogram in (self._round, self._fold, self._staleness):
            histogram.labels(*key)

    def observe(self, key: Key, records: list[Record]) -> None:
        for record in records:
            match record:
                case InvocationRecord(action="fit"):
                    self._fits.labels(*key, record.hardware, record.outcome).inc()
                    self._cold.labels(*key, record.hardware).inc(record.cold)
                    if record.outcome == "answered":
                        self._fit.labels(*key, record.hardware).observe(record.duration_seconds)
                case DropRecord():
                    self._dropped.labels(*key, record.reason).inc()
                case RoundRecord():
                    self._round.labels(*key).observe(record.folded_at - record.opened_at)
                    self._fold.labels(*key).observe(record.folded_at - record.closed_at)
                    for update in record.updates:
                        self._staleness.labels(*key).observe(update.staleness)

    def observe_wait(self, key: Key, hardware: str, queued_seconds: float | None, starting_seconds: float) -> None:
        """Only a fit's wait is counted, and a pod's start only with its first work."""
        if queued_seconds is not None:
            self._queued.labels(*key, hardware).observe(queued_seconds)
        if starting_seconds:
            self._starting.labels(*key, hardware).observe(starting_seconds)

    def forget(self, key: Key) -> None:
        histograms = self._round, self._fold, self._fit, self._queued, self._starting, self._staleness
        for metric in (self._fits, self._cold, self._dropped, *histograms):
            metric.remove_by_labels(dict(zip(_TRAINING, key, strict=True)))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families: dict[str, GaugeMetricFamily] = {}
        for key, status, state in self.trainings():
            for name, help, labels, value in self._gauges(status, state):
                if name not in families:
                    families[name] = GaugeMetricFamily(f"apodotiko_{name}", help, labels=[*_TRAINING, *labels])
                families[name].add_metric([*key, *labels.values()], value)
        yield from families.values()

    def _gauges(self, status: dict[str, Any], state: State | None) -> Iterator[tuple[str, str, dict[str, str], float]]:
        for phase in _PHASES:
            yield "training_phase", "1 for the training's phase.", {"phase": phase}, status.get("phase") == phase
        stalled = any(it["type"] == "Stalled" and it["status"] == "True" for it in status.get("conditions", []))
        yield "training_stalled", "1 while the condition Stalled holds.", {}, stalled
        yield from ((name, help, {}, status[field]) for field, (name, help) in _FROM_STATUS.items() if field in status)
        for metric, value in status.get("metrics", {}).items():
            yield "training_metric", "The newest evaluation, such as accuracy and loss.", {"metric": metric}, value
        if state is None:
            return
        yield "training_selection_bias", "Most minus fewest invocations of any client.", {}, state.selection_bias
        for client in state.clients.values() if self._per_client else ():
            labels = {"client": client.name}
            yield "client_invocations", "Fits that this client started.", labels, client.invocations
            if client.fits:
                yield "client_fit_duration_seconds", "Its newest fit.", labels, client.fits[0].duration_seconds
                value = score(client, state.spec, state.training.notes) or 0
                yield "client_score", "Its booster times its efficiency.", labels, value
