"""How a user gets at a namespace's runs: through the operator if it answers, and else with keys."""

import asyncio
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar, cast

from apodotiko.errors import ApodotikoError, InputError, MissingObjectError, StoreError
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.training import FederatedTraining
from apodotiko.store.interface import Store
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko_operator.desk.answers import answer
from apodotiko_operator.desk.messages import DeskAnswer, ListedRun, ListRuns, Question
from apodotiko_operator.inspection.asking import UnansweredError, ask
from apodotiko_operator.inspection.installation import Installation, find_installation
from apodotiko_operator.inspection.signed_run import SignedRun
from apodotiko_operator.kube import Kube, KubeError

T = TypeVar("T")


class RunStores:
    def __init__(self, kube: Kube, namespace: str, endpoint: str | None) -> None:
        if endpoint and not re.fullmatch("https?://[!-~]+", endpoint):
            raise InputError(f"--endpoint: {endpoint} is not an http or https URL, such as http://127.0.0.1:9000")
        self.kube, self.namespace, self._endpoint = kube, namespace, endpoint

    async def runs(self, name: str = "") -> list[ListedRun]:
        """Those in the platform's store that have a model, oldest first."""
        if not re.fullmatch("([a-z0-9][-a-z0-9.]*)?", name):
            raise InputError(f"NAME: {name} is not the name of a training")
        installation = await find_installation(self.kube)
        pages = [await self.answer(installation, ListRuns(name=name))]
        while after := pages[-1].more_after:
            pages.append(await self.answer(installation, ListRuns(after=after)))
        return sorted((run for page in pages for run in page.runs), key=lambda run: run.written_at)

    async def answer(self, installation: Installation, question: Question) -> DeskAnswer:
        try:
            return await ask(self.kube, installation, self.namespace, question)
        except UnansweredError as error:
            return await _instead(error, self.answer_with_keys(installation, question))

    async def answer_with_keys(self, installation: Installation, question: Question) -> DeskAnswer:
        access = await self._platform_access(installation)
        return await _reaching(lambda: answer(question, self.namespace, installation.store, access))

    async def read(self, run_url: str, training: Json | None, work: Callable[[Store], T]) -> T:
        """Does `work`, which only reads, in a thread. `training` is the run's resource, if that still exists."""

        async def with_keys(access: S3Access) -> T:
            return await _reaching(lambda: work(S3Store(run_url, access)))

        if training and (own := await self._own_access(training)):
            return await with_keys(own)
        try:
            installation = await find_installation(self.kube)
        except ApodotikoError as error:
            region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or S3Access.region
            return await _instead(error, with_keys(S3Access(self._endpoint, region=region)))
        if not run_url.startswith(f"{installation.store.url.rstrip('/')}/"):
            why: ApodotikoError = InputError(f"{run_url} is not in the platform's present store")
        else:
            try:
                signed = SignedRun(self.kube, installation, self.namespace, run_url, self._endpoint)
                return await _reaching(lambda: work(cast(Store, signed)))
            except UnansweredError as error:
                why = error
        return await _instead(why, with_keys(await self._platform_access(installation)))

    async def _own_access(self, training: Json) -> S3Access | None:
        if not (own := validated(FederatedTraining, training).spec.store):
            return None
        values = await self._readable_secret(self.namespace, own.secret_name)
        keys = values.get("AWS_ACCESS_KEY_ID"), values.get("AWS_SECRET_ACCESS_KEY")
        reachable, token = self._endpoint or own.public_endpoint or own.endpoint, values.get("AWS_SESSION_TOKEN")
        return S3Access(reachable, None, own.region, *keys, values.get("ca.crt"), session_token=token)

    async def _platform_access(self, installation: Installation) -> S3Access:
        secret = await self._readable_secret(installation.namespace, installation.store_secret_name)
        access = installation.store.access_with(secret)
        return replace(access, endpoint=self._endpoint or access.public_endpoint or access.endpoint)

    async def _readable_secret(self, namespace: str, name: str | None) -> dict[str, str]:
        """Empty for a user who may not read it, and who then brings credentials."""
        try:
            return (await self.kube.secret(namespace, name) or {}) if name else {}
        except KubeError as error:
            if error.status != 403:
                raise
            return {}


async def _reaching(work: Callable[[], T]) -> T:
    try:
        return await asyncio.to_thread(work)
    except StoreError as error:
        if isinstance(error, MissingObjectError) or "cannot be reached" not in str(error):
            raise
        raise StoreError(f"{error}; if the store is inside the cluster, forward its port and give --endpoint") from None


async def _instead(why: ApodotikoError, with_keys: Awaitable[T]) -> T:
    try:
        return await with_keys
    except StoreError as error:
        raise StoreError(f"{why}. Without the operator: {error}", error.reason) from None
