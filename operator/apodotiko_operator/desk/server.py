"""The operator's end of the desk. Every replica serves it, since it changes nothing of any training."""

import asyncio
import base64
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from weakref import WeakValueDictionary

from aiohttp import web
from pydantic import ValidationError

from apodotiko.errors import ApodotikoError, explain
from apodotiko_operator.desk.answers import answer
from apodotiko_operator.desk.messages import QUESTIONS, SECRET_TYPE, DeskAnswer
from apodotiko_operator.kube import SECRETS, Kube, KubeError
from apodotiko_operator.settings import Settings

# The kubelet's, which is the one port that managed clusters' firewalls all open from the API server to the nodes.
DESK_PORT = 10250
_AT_ONCE, _MOST_WAITING, _MOST_OF_A_NAMESPACE = 4, 256, 16
_LABEL = "[a-z0-9][-a-z0-9]{0,62}"


class Desk:
    def __init__(self, kube: Kube, settings: Settings) -> None:
        self._kube, self._settings = kube, settings
        # Anyone may call, so the desk takes few of the trainings' connections and none of their threads.
        self._room, self._threads = asyncio.Semaphore(_AT_ONCE), ThreadPoolExecutor(_AT_ONCE)
        self._turns = WeakValueDictionary[str, asyncio.Lock]()
        """One question of a namespace at a time, so that none takes the whole desk."""
        self._waiting = Counter[str]()
        """By namespace."""

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_post(f"/questions/{{namespace:{_LABEL}}}/{{name:{_LABEL}}}", self._called)
        return app

    async def _called(self, request: web.Request) -> web.Response:
        """The caller learns nothing of the Secret here, not even whether it exists."""
        namespace, served = request.match_info["namespace"], self._settings.namespaces
        if served and namespace not in served:
            message = f"the operator does not serve the namespace {namespace}; add it to the Helm value namespaces"
            return web.json_response({"message": message}, status=422)
        if self._waiting[namespace] >= _MOST_OF_A_NAMESPACE:
            message = f"the namespace {namespace} has too many questions waiting at the operator; try again"
            return web.json_response({"message": message}, status=429)
        if self._waiting.total() >= _MOST_WAITING:
            return web.json_response({"message": "the operator has too many questions; try again"}, status=429)
        self._waiting[namespace] += 1
        try:
            async with self._turns.setdefault(namespace, asyncio.Lock()), self._room:
                await self._answer_in(namespace, request.match_info["name"])
        except KubeError as error:
            return web.json_response({"message": f"the API server answered the operator {error.status}"}, status=502)
        finally:
            self._waiting -= Counter([namespace])  # This also drops a count of 0.
        return web.json_response({})

    async def _answer_in(self, namespace: str, name: str) -> None:
        secret = await self._kube.get(SECRETS, namespace, name)
        if secret is None or secret.get("type") != SECRET_TYPE or secret.get("data", {}).keys() != {"question"}:
            return
        question = base64.b64decode(secret["data"]["question"])
        found = await asyncio.get_running_loop().run_in_executor(self._threads, self._answer, question, namespace)
        patch = {"metadata": {"uid": secret["metadata"]["uid"]}, "data": {"answer": found.packed()}}
        await self._kube.request("PATCH", SECRETS.path(namespace, name), patch, "merge-patch+json")

    def _answer(self, question: bytes, namespace: str) -> DeskAnswer:
        store = self._settings.store
        try:
            return answer(QUESTIONS.validate_json(question), namespace, store, store.access())
        except ValidationError:
            return DeskAnswer(error="the operator cannot read the question; use the apodotiko command of its release")
        except ApodotikoError as error:
            return DeskAnswer(error=explain(error))
