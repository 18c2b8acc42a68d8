"""How every agent reads a request, and finds its newest URLs."""

from collections.abc import Callable
from typing import Any

from apodotiko import limits
from apodotiko.actions.messages import Links, Reply, Request
from apodotiko.errors import InputError
from apodotiko.resources.problems import validated
from apodotiko.transport.function import Execution, Function, Interaction
from apodotiko.transport.parts import Destination
from apodotiko_client.agent.causes import FailureError
from apodotiko_client.agent.job import input_urls, shard_link

LANES = ("fit", "other")


def lane_of(request: Request) -> str:
    """An evaluation runs beside a fit, so that it never holds up a round."""
    return "fit" if request.action in ("fit", "compare") else "other"


def function_of(
    run: Callable[[Execution], Reply],
    lane: Callable[[Request], str] = lane_of,
    record: Callable[[Interaction], None] = lambda interaction: None,
) -> Function:
    return Function(
        _parse, lane, lambda call: run(call).model_dump_json().encode(), limits.REQUEST_BYTES, _links, record
    )


def urls(links: Links) -> dict[str, Destination]:
    outputs = {"out": links.out, "frozen_out": links.frozen_out, "control_out": links.control_out}
    outputs["state_out"] = links.state_out
    outputs |= {shard_link(number): url for number, url in enumerate(links.shards_out)}
    return {**input_urls(links), **{name: url for name, url in outputs.items() if url}}


def newest_url(call: Execution, name: str) -> Any:
    """A transfer asks before every try, so this is also where a cancelled invocation stops waiting for its store."""
    if call.cancelled.is_set():
        raise FailureError("cancelled")
    if url := urls(call.renewed_links or Links()).get(name) or urls(call.request.links).get(name):
        return url
    raise InputError(f"links.{name}: is required for {call.request.action}")


def _links(request: Request) -> Links:
    return request.links


def _parse(body: dict[str, Any]) -> Request:
    request = validated(Request, body)
    if request.client is None and request.action in ("fit", "describe", "survey", "compare"):
        raise InputError(f"client: is required for {request.action}")
    if request.alone is None and request.action == "compare":
        raise InputError("alone: is required for compare")
    if request.client and ("/" in request.client.name or request.client.name.startswith(".")):
        raise InputError("client.name: is not the name of a resource")
    if (request.encoding == "masked") != (request.masking is not None):
        raise InputError("masking: goes with the encoding masked, and with no other")
    if request.masking and request.control_variates:
        raise InputError("spec.secureAggregation: the strategy's control variates would leave without a mask")
    if request.max_samples is not None and request.max_samples < 0:
        raise InputError("max_samples: is below 0")
    return request
