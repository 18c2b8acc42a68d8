"""A training's clients on a cluster: the FLClients that its pools make, and those that its selector finds."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from apodotiko.errors import presentable
from apodotiko.resources.client import ClientSpec, FLClient
from apodotiko.resources.fleet import pooled_clients, selected_clients
from apodotiko.resources.names import label_value
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster import manifests
from apodotiko_operator.cluster.adoption import clients_made_for
from apodotiko_operator.cluster.view import View
from apodotiko_operator.context import Context
from apodotiko_operator.kube import CLIENTS, KubeError
from apodotiko_operator.problems import BlockedError, Problem, problem_of_error

_WRITES_AT_ONCE = 8


def require_valid_clients(training: FederatedTraining, view: View) -> None:
    """To train without one that the selector names would give a model of other data."""
    if selector := training.spec.client_selector:
        for name, seen in view.clients[training.metadata.namespace or ""].items():
            if seen.flaw and seen.pool is None and selector.matches(seen.resource.metadata.labels):
                message = f"spec.clientSelector: selects the FLClient {name}, which must be mended or deleted"
                raise BlockedError("InvalidInput", presentable(f"{message}: {seen.flaw}"))


class Fleet:
    def __init__(self, training: FederatedTraining, context: Context, run_name: str) -> None:
        self.run_name = run_name
        """That of the training that began the run. Pooled clients bear it, since their state and epsilon go by name."""
        self._context, self.namespace = context, training.metadata.namespace or ""
        self._seen = context.view.clients[self.namespace]
        self.problem: Problem | None = None
        self.has_its_pools = False
        """Whether the last `make_pools` found nothing to mend."""
        self.revision = 0
        """Rises whenever the spec or a client may have changed."""
        self.refresh(training)

    @asynccontextmanager
    async def in_view(self) -> AsyncIterator[None]:
        """`resource` and `make_pools` know the pools' FLClients only within this."""
        view, name = self._context.view, self.training.metadata.name
        with view.holding(self.namespace, label_value(name), self.is_pooled):
            async for body in clients_made_for(self._context.kube, self.namespace, name):
                view.see_client(body)
            yield

    def refresh(self, training: FederatedTraining) -> None:
        """Another training's pooled clients are its own, whatever their labels."""
        self.revision += 1
        self.training, self._pooled = training, pooled_clients(training, self.run_name)
        selected = selected_clients(training, self._context.view.standing[self.namespace].values())
        self.clients = self._pooled | {name: spec for name, spec in selected.items() if name not in self._pooled}

    def is_pooled(self, name: str) -> bool:
        return name in self._pooled

    def resource(self, name: str) -> FLClient | None:
        if name not in self._pooled:
            return self._context.view.standing[self.namespace].get(name)
        seen = self._seen.get(name)
        return seen.resource if seen and seen.training_uid == self.training.metadata.uid else None

    async def make_pools(self) -> None:
        uid, problem = self.training.metadata.uid, None
        owned = {name: seen.resource for name, seen in self._seen.items() if seen.training_uid == uid}
        stale = sorted(owned.keys() - self._pooled.keys())  # First, since a quota may count them.
        stale += [name for name, spec in self._pooled.items() if name not in owned or owned[name].spec != spec]
        self.has_its_pools = not stale
        for start in range(0, len(stale), _WRITES_AT_ONCE):
            names = stale[start : start + _WRITES_AT_ONCE]
            results = await asyncio.gather(
                *(self._reconcile_client(name, self._pooled.get(name), owned.get(name)) for name in names),
                return_exceptions=True,
            )
            if error := next((it for it in results if isinstance(it, BaseException)), None):
                problem = problem_of_error(self.namespace, error) if isinstance(error, KubeError) else None
                if problem is None or problem.is_passing:
                    raise error
                break  # The others would be refused too.
            problem = problem or next((it for it in results if isinstance(it, Problem)), None)
        self.problem = problem

    async def _reconcile_client(self, name: str, wanted: ClientSpec | None, found: FLClient | None) -> Problem | None:
        kube, view = self._context.kube, self._context.view
        if wanted is None:
            await kube.delete(CLIENTS, self.namespace, name)
        elif found:
            await kube.replace_part(CLIENTS, self.namespace, name, found.metadata.uid or "", "spec", wanted.manifest())
        elif seen := self._seen.get(name):
            if seen.pool == label_value(self.training.metadata.name):
                return None  # It is about to be adopted, or to go with a deleted namesake of the training.
            cure = "rename the training or the pool"
            if self.run_name != self.training.metadata.name:
                cure = "the run knows its clients by these names, so delete that FLClient, or the training that owns it"
            return Problem("NameTaken", f"the FLClient {name} belongs to someone else; {cure}")
        elif made := await kube.create(CLIENTS, manifests.pooled_client(self.training, name, wanted)):
            view.see_client(made)
        return None
