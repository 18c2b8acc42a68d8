"""A site's no: which kinds are waited out with the invocation left open, and who says no at present."""

from apodotiko.actions.action import Reply
from apodotiko.engine.state import Obstacle, State
from apodotiko.errors import presentable

AWAITING_APPROVAL, DECLINED = "AwaitingApproval", "ClientDeclined"
ASK_AGAIN_SECONDS = 3.0
"""A site repeats its decline at no cost for as long as nothing has changed there."""
_BY_APPROVAL, _BY_POLICY = "awaits approval", "policy."
_PASSING = ("policy.hours", "policy.mostErrorsPerDay")
_CURE = "to go on, change the training, ask the site's administrator, or leave the site out"


def obstacle_in(reply: Reply, action: str) -> Obstacle | None:
    """If the same invocation is to be asked again. The first model is built once, so a survey waits out any decline."""
    if reply.refusal != "declined":
        return None
    if reply.message.startswith(_BY_APPROVAL) and action in ("survey", "fit"):
        return Obstacle(AWAITING_APPROVAL, presentable(reply.message))
    if action != "survey":
        return None
    is_lasting = reply.message.startswith(_BY_POLICY) and not reply.message.startswith(_PASSING)
    return Obstacle(DECLINED, presentable(reply.message) + f"; {_CURE}" * is_lasting)


def awaits_approval(obstacle: Obstacle | None) -> bool:
    return obstacle is not None and obstacle.reason == AWAITING_APPROVAL


def yet_to_approve(state: State) -> dict[str, str]:
    """What each of these clients said."""
    return _waiting(state, _BY_APPROVAL)


def declining(state: State) -> dict[str, str]:
    """The clients whose policy is in the way, as when its budget cannot pay, and what each said."""
    return _waiting(state, _BY_POLICY)


def _waiting(state: State, beginning: str) -> dict[str, str]:
    if state.phase != "Running":
        return {}
    clients = state.clients.values()
    return dict(sorted((it.name, it.waits_for) for it in clients if it.waits_for.startswith(beginning)))
