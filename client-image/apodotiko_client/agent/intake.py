"""How every agent reads a request, and finds its newest URLs."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from apodotiko import limits
from apodotiko.actions.action import Links, Reply, Request
from apodotiko.errors import InputError
from apodotiko.resources.problems import validated
from apodotiko.transport.function import Execution, Function, Interaction
from apodotiko.transport.parts import Destination
from apodotiko_client.causes import FailureError

Link = TypeVar("Link", bound=Destination)
LANES = ("training", "other")


def lane_of(request: Request) -> str:
    """An evaluation runs beside a fit, so that it never holds up a round."""
    return "training" if request.action.trains else "other"


def function_of(
    run: Callable[[Execution], Reply],
    lane: Callable[[Request], str] = lane_of,
    record: Callable[[Interaction], None] = lambda interaction: None,
) -> Function:
    def answer(call: Execution) -> bytes:
        return run(call).model_dump_json().encode()

    return Function(partial(validated, Request), lane, answer, limits.REQUEST_BYTES, lambda it: it.links, record)


def newest_source(call: Execution, name: str) -> str:
    return _required(_newest_links(call).reads.get(name) or call.request.links.reads.get(name), f"reads.{name}")


def newest_destination(call: Execution, name: str) -> Destination:
    return _required(_newest_links(call).writes.get(name) or call.request.links.writes.get(name), f"writes.{name}")


def _newest_links(call: Execution) -> Links:
    """A transfer asks before every try, so this is also where a cancelled invocation stops waiting for its store."""
    if call.cancelled.is_set():
        raise FailureError("cancelled")
    return call.renewed_links or Links()


def _required(link: Link | None, field: str) -> Link:
    if not link:
        raise InputError(f"links.{field}: is required for this action")
    return link
