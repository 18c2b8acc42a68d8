"""Converts the JSON of an earlier checkpoint or segment of records to that of the current version.

A converted run goes on under today's rules, so its earlier events need not replay to the same decisions.
"""

from collections.abc import Mapping
from typing import Any

from apodotiko.actions.initialize import Traits
from apodotiko.json_type import Json

_RENAMED_IN_VERSION_2 = {
    "errands": "other_invocations",
    "barren_waves": "failed_selections",
    "wave_failures": "selection_failures",
    "wave_blamed": "selection_has_fault",
}
_OF_STAGES = {
    "preparing": "surveys sizes frozen first_model",
    "training": "model moments updates fold fold_waits_for notes state_changes causes failed_selections "
    "selection_failures selection_has_fault",
    "evaluating": "unmeasured_start latest best panel challenger to_confirm confirmations confirmation_pause",
}


def current_checkpoint(checkpoint: Json) -> Json:
    state = _in_stages({_RENAMED_IN_VERSION_2.get(name, name): it for name, it in checkpoint["state"].items()})
    if state.get("revision", 1) == 1:  # Those rules did not note whose updates had counted.
        for client in state.get("clients", {}).values():
            client["was_folded"] = bool(client.get("fits"))
    converted = current_segment(checkpoint) | {"state": state, "has_filled_defaults": True}
    if simulation := checkpoint.get("simulation"):
        actions = {it["id"]: it["action"] for it in (*state["fits"].values(), *state["other_invocations"].values())}
        agenda = [[*when, _typed(event, actions)] for *when, event in simulation["agenda"]]
        converted["simulation"] = simulation | {"agenda": agenda}
    return converted


def current_segment(segment: Json) -> Json:
    """An answer had one set of fields for all actions. Its invocation's record, from the same step, tells which."""
    entries = [
        it | {"action": _action_of(it)} if it["type"] == "invocation" else it for it in segment.get("entries", [])
    ]
    actions = {it["id"]: it["action"] for it in entries if it["type"] == "invocation"}
    entries = [it | {"event": _typed(it["event"], actions)} if it["type"] == "event" else it for it in entries]
    return segment | {"entries": entries}


def _in_stages(state: Json) -> Json:
    """Up to version 2, all stages shared one flat state."""
    fold = state.get("fold")
    others, fits = (state.get(name, {}) for name in ("other_invocations", "fits"))
    updates = (*state.get("updates", []), *(fold["updates"] if fold else []))
    for invocation in (*others.values(), *fits.values(), *(it["invocation"] for it in updates)):
        invocation["earlier_fits"] = invocation.get("earlier_fits") or 0
        invocation["action"] = "merge" if invocation.get("tallies") else invocation["action"]
    stages = {stage: _some(state, *names.split()) for stage, names in _OF_STAGES.items()}
    stages["preparing"]["traits"] = _some(state, *Traits.model_fields)
    stages["training"]["opened_at"] = state.get("round_opened_at")
    stages["evaluating"]["current"] = state.get("evaluation")
    stages |= {"comparing": state.get("comparison") or {}, "publishing": {"has_begun": state.get("publishing", False)}}
    return state | stages | {"fits": fits, "other_invocations": others}


def _action_of(record: Json) -> str:
    """The evaluator's merge of tallies was an evaluation that answered with no samples."""
    is_evaluators = (record["action"], record["client"], record["outcome"]) == ("evaluate", None, "answered")
    return "merge" if is_evaluators and not record.get("samples") else str(record["action"])


def _typed(event: Json, actions: Mapping[int, str]) -> Json:
    if event["type"] != "answered":
        return {"is_unavailable" if name == "is_helper_away" else name: it for name, it in event.items()}
    # An answer that came late or twice has no record.
    action = actions.get(event["id"], "fit" if event.get("trained_samples") else "evaluate")
    needs = "parts" if event.get("needs_parts") else "surveys" if event.get("needs_survey") else None
    renamed = {"action": action, "loss": event.get("metrics", {}).get("loss"), "needs": needs, "traits": event}
    return event | {"result": event | renamed}


def _some(fields: Json, *names: str) -> dict[str, Any]:
    return {name: fields[name] for name in names if name in fields}
