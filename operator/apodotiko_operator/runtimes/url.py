"""A function that listens elsewhere."""

import asyncio
import math
from contextlib import suppress
from functools import lru_cache

from pydantic import ValidationError

from apodotiko.actions.action import Reply
from apodotiko.driver.calls import RECONNECTING, Endpoint, UnreachableError
from apodotiko.engine.declines import ASK_AGAIN_SECONDS, obstacle_in
from apodotiko.engine.state import Obstacle
from apodotiko.resources.client import ClientSpec, ClientTemplate
from apodotiko.transport.proxies import proxy_for
from apodotiko.transport.transfer import tls_context
from apodotiko_operator.access import require_allowed, required_secret
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import KubeError
from apodotiko_operator.problems import BlockedError, Problem, problem_of_error
from apodotiko_operator.runtimes.interface import Call, Runtime

_tls = lru_cache(maxsize=64)(tls_context)


class UrlRuntime(Runtime):
    name = "url"

    async def takes(self, template: ClientTemplate) -> bool:
        return isinstance(template, ClientSpec) and template.url is not None

    async def call(self, workload: Workload, call: Call) -> bytes:
        lost, was_reached = 0, False
        while True:
            try:
                endpoint = await self._endpoint(workload)  # Anew after each loss, for a token that was rotated.
                if not was_reached:
                    # No request leaves before its start is on record, so a client that is away spends no privacy.
                    await self._caller.probe(endpoint, call.name)
                    was_reached, lost = True, 0
                    call.runs()
                most_seconds = 0 if lost else math.inf
                while True:
                    result = await self._caller.ask(endpoint, call.name, body := call.body(), most_seconds)
                    lost, most_seconds = 0, math.inf
                    if result is None:
                        call.runs()
                    elif obstacle := _decline_in(result, body["action"]["name"]):
                        call.waits(Problem(obstacle.reason, obstacle.message))
                        await asyncio.sleep(ASK_AGAIN_SECONDS)
                        most_seconds = ASK_AGAIN_SECONDS  # A decline comes at once, so by then the site is at work.
                    else:
                        return result
            except UnreachableError as error:
                call.waits(Problem("ClientUnreachable", str(error), is_passing=was_reached and not lost))
            except (BlockedError, KubeError) as error:
                call.waits(problem_of_error(workload.namespace, error))
            lost += 1
            await asyncio.sleep(RECONNECTING.pause_seconds(lost))

    async def cancel(self, workload: Workload, name: str) -> None:
        await self._caller.cancel(await self._endpoint(workload), name)

    async def _endpoint(self, workload: Workload) -> Endpoint:
        spec, client = workload.template, f"FLClient {workload.owner.metadata.name}"
        assert isinstance(spec, ClientSpec) and spec.url and spec.token_secret_name
        require_allowed(spec.url, f"{client}: spec.url", self._settings.allowed_hosts)
        values = await required_secret(
            self._kube, workload.namespace, spec.token_secret_name, f"{client}: spec.tokenSecretName", "token"
        )
        return Endpoint(spec.url, values["token"], _tls(values.get("ca.crt")), proxy_for(spec.url))


def _decline_in(result: bytes, action: str) -> Obstacle | None:
    with suppress(ValidationError):  # Its caller says what is wrong with it.
        return obstacle_in(Reply.model_validate_json(result), action)
    return None
