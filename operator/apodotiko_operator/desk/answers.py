"""What the store says to a question of one namespace. Every call blocks."""

import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from apodotiko.errors import InputError
from apodotiko.store import layout
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko_operator.desk.messages import DeskAnswer, ListedRun, ListRuns, Probe, Question, SignUrls
from apodotiko_operator.settings import PlatformStore

_NAMES_AN_ANSWER = 200
_URLS_AN_ANSWER = 1000
_LISTERS = 8
_WORD = r"\w[-\w.]*"
# Not the clients' updates and states, nor a fold's plan, which holds URLs that write.
_READABLE_KEY = re.compile(rf"((models|surveys|records|fleet)/)?{_WORD}", re.ASCII)


def answer(question: Question, namespace: str, store: PlatformStore, access: S3Access) -> DeskAnswer:
    if not (root := store.url.rstrip("/")):
        raise InputError("the platform has no store; set store.url or store.trial.enabled in the chart")
    match question:
        case ListRuns():
            return _runs(S3Store(f"{root}/{namespace}", access), question)
        case SignUrls():
            return _urls(f"{root}/{namespace}/", access, question)
        case Probe():
            probed = S3Store(f"{root}/_doctor-{secrets.token_hex(4)}", access)
            if store.create_bucket:
                probed.create_bucket()
            probed.probe()
            return DeskAnswer()


def _runs(store: S3Store, question: ListRuns) -> DeskAnswer:
    def runs_of(name: str) -> list[ListedRun]:
        return [run for id in store.children(f"{name}/")[0] if (run := _run(store, name, id))]

    names = [question.name] if question.name else sorted(it for it in store.children()[0] if it > question.after)
    with ThreadPoolExecutor(_LISTERS) as listers:
        runs = [run for found in listers.map(runs_of, names[:_NAMES_AN_ANSWER]) for run in found]
    return DeskAnswer(runs=runs, more_after=names[_NAMES_AN_ANSWER - 1] if len(names) > _NAMES_AN_ANSWER else "")


def _run(store: S3Store, name: str, id: str) -> ListedRun | None:
    """None unless it has a model."""
    folders, objects = store.children(folder := f"{name}/{id}/")
    is_published = any(key.startswith(layout.PUBLISHED_MODEL) for key in objects)  # Or the index of its shards.
    if layout.CHECKPOINT not in objects or not (is_published or "models" in folders):
        return None
    url, written_at = store.location(folder), objects[layout.CHECKPOINT]
    return ListedRun(name=name, id=id, url=url, written_at=written_at, is_published=is_published)


def _urls(own: str, access: S3Access, question: SignUrls) -> DeskAnswer:
    if not re.fullmatch(rf"{re.escape(own)}{_WORD}/{_WORD}/?", question.run_url, re.ASCII):
        raise InputError(f"{question.run_url} is not a run under {own}, which is all that this namespace may read")
    if not _READABLE_KEY.fullmatch(question.key):
        raise InputError(f"{question.key} is not a model, a survey or a record")
    store = S3Store(question.run_url, access)
    folder = "".join(question.key.rpartition("/")[:2])
    neighbours = [folder + name for name in store.children(folder)[1]][:_URLS_AN_ANSWER]
    if question.endpoint:
        store = S3Store(question.run_url, replace(access, public_endpoint=question.endpoint, renewed=None))
    urls = {key: store.read_url(key) for key in (question.key, *neighbours)}
    return DeskAnswer(urls=urls, url_seconds=access.url_seconds, ca=store.ca)
