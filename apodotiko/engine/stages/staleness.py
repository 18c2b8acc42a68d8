"""Where not every client must count: says so when the rounds are always over before one answers."""

from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.stages.participation import requires_everyone
from apodotiko.engine.state import ClientState

_DROPS_TO_WARN = 2
_NAMED_CLIENTS = 5
_CURE = "set spec.requireEveryClient: true to wait for such clients, or raise spec.maxStaleness"


def note_drop(bookkeeper: Bookkeeper, client: ClientState | None) -> None:
    """An update was dropped, or a fit given up, for its age."""
    state = bookkeeper.state
    if client is None:
        return
    client.stale_in_a_row += 1
    if requires_everyone(state):
        return
    # A large fleet has many such clients. The first few are named, and the end of the training counts all.
    if client.stale_in_a_row == _DROPS_TO_WARN and sum(_CURE in it for it in state.warned) < _NAMED_CLIENTS:
        message = f"{client.name}: its last {_DROPS_TO_WARN} updates came too late to count; {_CURE}"
        bookkeeper.warn_once("ClientShutOut", message)


def warn_of_shut_out(bookkeeper: Bookkeeper, oldest_round: int) -> None:
    """As the training ends. A fit that began before `oldest_round` and still runs could not have counted."""
    state = bookkeeper.state
    too_late = {fit.client for fit in state.fits.values() if fit.round < oldest_round and not fit.obstacle}
    shut_out = [
        name for name, it in state.clients.items() if not it.was_folded and (it.stale_in_a_row or name in too_late)
    ]
    if shut_out and not requires_everyone(state):
        names = ", ".join(shut_out[:_NAMED_CLIENTS]) + (", ..." if shut_out[_NAMED_CLIENTS:] else "")
        who = f"{len(shut_out)} of {len(state.clients)} clients ({names})"
        message = f"the model has learned nothing from {who}, whose updates came too late; {_CURE}"
        bookkeeper.warn("ClientShutOut", message)
