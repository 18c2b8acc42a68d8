"""Each client's own figures, as status, the summary and the report show them."""

import heapq
from dataclasses import dataclass, replace

from apodotiko.actions.opening import Opening
from apodotiko.driver.apart import Evidence, standing_apart
from apodotiko.engine.figures import published_figures
from apodotiko.engine.state import ClientState, Evaluated, State
from apodotiko.engine.state.evaluating import ClientFigures
from apodotiko.engine.state.losses import Losses, first_of
from apodotiko.engine.stopping import MAJORITY_ANSWERS
from apodotiko.json_type import Json

# Of a larger fleet, so many show what is usual, and those with the highest losses are held against them.
_MOST_USUAL, _MOST_HIGHEST = 200, 25
_HEADLINES = ("accuracy", "auc", "loss")
NO_MERITS = (MAJORITY_ANSWERS, "majority_baseline")


@dataclass(frozen=True)
class ClientRow:
    name: str
    fit_loss: float | None
    opening_loss: float | None
    held_out: ClientFigures
    stands_apart: str
    """A sentence, if it does."""


@dataclass(frozen=True)
class ByClient:
    rows: list[ClientRow]
    """First those that stand apart, then those without sound figures, then the others by name."""
    evaluated: Evaluated | None
    """Which model the held-out figures are of, and which samples."""
    fleet: int

    def as_json(self, most_clients: int | None = None, most_metrics: int | None = None) -> Json:
        """As `resources.status.ByClientStatus` describes it."""
        evaluated = self.evaluated
        whose = {"round": evaluated.model.round, "split": evaluated.split} if evaluated else {}
        return whose | {"fleet": self.fleet, "clients": [_as_json(it, most_metrics) for it in self.rows[:most_clients]]}


def _as_json(row: ClientRow, most_metrics: int | None) -> Json:
    own = row.held_out
    names = sorted(own.metrics, key=lambda name: (name not in _HEADLINES, name in NO_MERITS, "." in name, name))
    fields = {
        "name": row.name,
        "fitLoss": _rounded(row.fit_loss),
        "openingLoss": _rounded(row.opening_loss),
        "samples": own.samples,
        "metrics": {name: _rounded(own.metrics[name]) for name in names[:most_metrics]},
        "notFinite": own.not_finite[:most_metrics],
        "failure": own.failure,
        "standsApart": row.stands_apart,
    }
    return {name: value for name, value in fields.items() if value not in (None, "", {}, [])}


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def current_figures(state: State) -> Evaluated | None:
    """Of the published model, and until there is one, of the newest that was measured."""
    return published_figures(state) if state.phase == "Succeeded" else state.evaluating.latest


def by_client(state: State, lists_all: bool = False) -> ByClient:
    """Of a large fleet it lists only the clients that it has judged, unless `lists_all`."""
    # Where the test set is central, clients may still have measured the model on their validation sets.
    candidates = [current_figures(state), state.best if state.phase == "Succeeded" else None]
    shown = next((it for it in candidates if it and it.by_client), None)
    # An untrained model suits nobody, and may be published just because one client contradicts the others.
    judged = next((it for it in (shown, state.evaluating.latest) if it and it.model.round), None)
    shown_of, judged_of = (it.by_client if it else {} for it in (shown, judged))
    clients = _chosen(state, shown_of.keys() | judged_of.keys())
    apart = standing_apart([_evidence(state, it, judged_of.get(it.name, ClientFigures())) for it in clients])
    if judged and judged.split == "training":
        apart = {name: it.replace("on held-out rows", "on its rows") for name, it in apart.items()}
    places = {name: place for place, name in enumerate(apart)}

    def row(client: ClientState) -> ClientRow:
        mean, opening = _together(_recent(state, client) or client.losses[:1])
        own = shown_of.get(client.name, ClientFigures())
        return ClientRow(client.name, mean, opening.loss if opening else None, own, apart.get(client.name, ""))

    def order(row: ClientRow) -> tuple[int, bool, bool, str]:
        own = row.held_out
        return (
            places.get(row.name, len(places)),
            not (own.failure or "loss" in own.not_finite),
            not own.metrics,
            row.name,
        )

    listed = [it for it in state.clients.values() if it.losses or it.name in shown_of] if lists_all else clients
    return ByClient(sorted(map(row, listed), key=order), shown, len(state.clients))


def _chosen(state: State, measured: set[str]) -> list[ClientState]:
    fitted = [it for it in state.clients.values() if it.losses]
    if len(fitted) > _MOST_USUAL:
        recent = [it for it in fitted if 2 * it.losses[0].round > state.rounds]
        fitted = recent[:: len(recent) // _MOST_USUAL + 1] + heapq.nlargest(_MOST_HIGHEST, recent, key=_newest_loss)
    names = {it.name for it in fitted} | measured
    return [state.clients[name] for name in sorted(names) if name in state.clients]


def _newest_loss(client: ClientState) -> float:
    newest = client.losses[0]
    return newest.opening.loss if newest.opening else newest.mean


def _recent(state: State, client: ClientState) -> Losses:
    """A slow client's last fit may have begun with a far worse model than the others' did."""
    return tuple(it for it in client.losses if 2 * it.round > state.rounds)


def _together(fits: Losses) -> tuple[float | None, Opening | None]:
    if not fits:
        return None, None
    openings = [it.opening for it in fits if it.opening]
    samples = sum(it.samples for it in openings)
    opening = Opening(sum(it.loss * (it.samples / samples) for it in openings), samples) if openings else None
    return sum(it.mean / len(fits) for it in fits), opening


def _evidence(state: State, client: ClientState, own: ClientFigures) -> Evidence:
    recent, first = _recent(state, client), first_of(client.losses)
    mean, opening = _together(recent)
    if opening and client.samples:  # A small client opens every fit with the same rows.
        opening = replace(opening, samples=min(opening.samples, client.samples))
    first_loss = first.mean if first and first not in recent and not state.spec.initial_model else None
    return Evidence(client.name, client.samples, mean, opening, own.metrics, own.samples or 0, first_loss)
