"""The user's commands and the operator's desk, with a real store and an API server in memory."""

import asyncio
import base64
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from aiohttp.test_utils import TestClient, TestServer, make_mocked_request

from apodotiko.actions.objects import Sizes
from apodotiko.driver.formats import CHECKPOINTS, read_checkpoint
from apodotiko.errors import ApodotikoError, InputError, StoreError
from apodotiko.store import layout
from apodotiko.store.s3 import S3Store
from apodotiko_operator.desk import answers
from apodotiko_operator.desk.messages import SECRET_TYPE, SignUrls
from apodotiko_operator.desk.server import Desk
from apodotiko_operator.inspection.asking import ask
from apodotiko_operator.inspection.installation import Installation
from apodotiko_operator.inspection.models import download_model, list_models
from apodotiko_operator.inspection.stores import RunStores
from apodotiko_operator.kube import Kube, KubeError
from apodotiko_operator.settings import PlatformStore, Settings
from tests.support.processes import ACCESS_KEY, ROOT, SECRET_KEY
from tests.support.resources import training
from tests.support.servers import StoreGate, http_server

FIXTURES = ROOT / "tests" / "fixtures" / "format-2"
KEYS = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}


def encoded(values):
    return {key: base64.b64encode(value.encode()).decode() for key, value in values.items()}


def mount(folder, values):
    """As the kubelet writes a Secret's volume."""
    old, new = (folder / "..data").resolve(), folder / f"..{len(list(folder.iterdir()))}-{hash(str(values))}"
    new.mkdir()
    for key, value in values.items():
        (new / key).write_text(f"{value}\n")
    (folder / "..data_tmp").symlink_to(new.name)
    (folder / "..data_tmp").replace(folder / "..data")
    if old.name != "..data":
        shutil.rmtree(old)


class Cluster(Kube):
    def __init__(self, store):
        self.store, self.secrets, self.trainings, self.served, self.may_ask = store, {}, {}, [], True
        self.installation = Installation(
            namespace="system", name="apodotiko", store=store, storeSecretName="", hasTrialStore=False
        )

    async def request(self, method, path, body=None, patch="", **query):
        name = path.rpartition("/")[2]
        if name == "apodotiko-installation":
            return {"metadata": {"annotations": {"apodotiko.dev/installation": self.installation.model_dump_json()}}}
        if "/proxy/" in path:
            return await self._call_desk(path.partition("/proxy")[2])
        if name == "federatedtrainings":
            return {"metadata": {}, "items": list(self.trainings.values())}
        if name == "secrets":
            if not self.may_ask:
                raise KubeError(403, "secrets is forbidden")
            made = body | {"metadata": {"uid": "u"}, "data": encoded(body["stringData"])}
            return self.secrets.setdefault(body["metadata"]["name"], made)
        objects = self.secrets if "/secrets/" in path else self.trainings
        if name not in objects:
            raise KubeError(404, "not found")
        if method == "PATCH":
            objects[name]["data"] |= body["data"]
        return objects.pop(name) if method == "DELETE" else objects[name]

    async def _call_desk(self, path):
        settings = Settings(clientImage="c", aggregatorImage="a", store=self.store, namespaces=self.served)
        async with TestClient(TestServer(Desk(self, settings).application())) as client:
            response = await client.post(path)
            if not response.ok:
                raise KubeError(response.status, (await response.json())["message"])
            return await response.json()

    def add_run(self, folder, fixture="finished"):
        store, source = S3Store(f"{self.store.url}/{folder}", self.store.access()), FIXTURES / fixture / "store"
        for file in (it for it in source.rglob("*") if it.is_file()):
            store.write(str(file.relative_to(source)), file.read_bytes())
        return store

    def add_training(self, name, run, **spec):
        self.trainings[name] = training(name, **spec) | {"status": {"storeUrl": run.location()}}

    def get_model(self, name, target, run=None, endpoint=None):
        return asyncio.run(download_model(RunStores(self, "mine", endpoint), name, run, target))

    def listed(self):
        return asyncio.run(list_models(RunStores(self, "mine", None), ""))

    def asked(self, question):
        return asyncio.run(ask(self, self.installation, "mine", question))


@pytest.fixture
def cluster(s3_store, s3_endpoint, tmp_path, monkeypatch):
    for name in KEYS:
        monkeypatch.delenv(name, raising=False)
    (keys := tmp_path / "keys").mkdir()
    mount(keys, KEYS)
    url = s3_store().location().rstrip("/")
    return Cluster(PlatformStore(url=url, endpoint=s3_endpoint, region="eu-central-1", keysFolder=str(keys)))


def test_a_restored_training_gets_the_model_of_the_run_that_it_goes_on_with(cluster, tmp_path):
    cluster.add_training("restored", run := cluster.add_run("mine/old/1"))
    assert cluster.get_model("restored", tmp_path / "m").phase == "Succeeded"
    assert (tmp_path / "m").read_bytes() == run.read(layout.PUBLISHED_MODEL)[0]
    assert [(it["name"], it["training"]) for it in cluster.listed()] == [("old", "restored")]
    assert not cluster.secrets


def test_a_training_that_was_deleted_before_its_end_gives_its_best_model(cluster, tmp_path):
    run = cluster.add_run("mine/t/1", "interrupted")
    best = read_checkpoint(run)[0].state.best.model
    assert cluster.get_model("t", tmp_path / "m").round == best.round
    assert (tmp_path / "m").read_bytes() == run.read(layout.model(best.id))[0]


def test_one_of_several_runs_must_be_named(cluster, tmp_path):
    cluster.add_run("mine/t/a1")
    cluster.add_run("mine/t/b2", "interrupted")
    with pytest.raises(InputError, match="--run: t has 2 stored runs; choose from a1, b2"):
        cluster.get_model("t", tmp_path / "m")
    assert cluster.get_model("t", tmp_path / "m", run="a").phase == "Succeeded"


def test_a_list_has_all_of_the_namespaces_models_and_no_others(cluster, monkeypatch):
    monkeypatch.setattr(answers, "_NAMES_AN_ANSWER", 2)
    for folder in ("mine/a/1", "mine/a-b/1", "mine-too/d/1"):
        cluster.add_run(folder)
    cluster.add_run("mine/c/1", "interrupted")
    S3Store(f"{cluster.store.url}/mine/b/1", cluster.store.access()).write(layout.CHECKPOINT, b"{}")
    found = sorted((it["name"], it["published"]) for it in cluster.listed())
    assert found == [("a", True), ("a-b", True), ("c", False)]


@pytest.mark.parametrize(("out", "folder"), [("llama-3.1", "llama-3.1"), ("model.safetensors", "model"), ("", "")])
def test_shards_are_downloaded_into_the_folder_that_was_named(cluster, tmp_path, monkeypatch, out, folder):
    run = cluster.add_run("mine/big/1")
    checkpoint = read_checkpoint(run)[0]
    checkpoint.state.preparing.sizes = Sizes(published=(1, 1))
    run.write(layout.CHECKPOINT, CHECKPOINTS.dump_json(checkpoint))
    for name in (names := checkpoint.state.published_keys):
        run.write(name, name.encode())
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    cluster.get_model("big", Path(out))
    assert len(names) == 3
    assert {it.name: it.read_text() for it in (here / folder).iterdir()} == {name: name for name in names}


@pytest.mark.parametrize(
    ("folder", "key"),
    [
        ("theirs/t/1", "model.safetensors"),
        ("mine-too/t/1", "model.safetensors"),
        ("mine/../theirs/t/1", "model.safetensors"),
        ("mine/../theirs", "model.safetensors"),
        ("mine/t/1", "../../../theirs/t/1/model.safetensors"),
        ("mine/t/1", "updates/7.safetensors"),
        ("mine/t/1", "folds/8-plan.json"),
    ],
)
def test_nothing_is_signed_but_the_namespaces_own_results(cluster, folder, key):
    with pytest.raises(ApodotikoError, match=r"is not a (run under|model)"):
        cluster.asked(SignUrls(run_url=f"{cluster.store.url}/{folder}", key=key))


def test_the_desk_leaves_other_secrets_alone(cluster):
    data = encoded({"question": '{"type": "probe"}'})
    for type, keys in (("Opaque", {"question"}), (SECRET_TYPE, {"question", "answer"})):
        cluster.secrets["s"] = {"metadata": {"uid": "u"}, "type": type, "data": dict(data)}
        assert asyncio.run(cluster.request("POST", "/proxy/questions/mine/s")) == {}
        assert cluster.secrets["s"]["data"].keys() == keys


def test_a_namespace_that_is_not_served_is_told_so(cluster):
    cluster.served = ["other"]
    with pytest.raises(StoreError, match="does not serve the namespace mine"):
        cluster.listed()


@pytest.mark.parametrize("may_ask", [True, False])
def test_the_endpoint_and_the_platforms_region_are_signed_for(cluster, s3_endpoint, tmp_path, may_ask):
    cluster.add_training("t", cluster.add_run("mine/t/1"))
    cluster.may_ask = may_ask
    if not may_ask:
        cluster.secrets["store"] = {"data": encoded(KEYS)}
        cluster.installation = cluster.installation.model_copy(update={"store_secret_name": "store"})
    with http_server(StoreGate(s3_endpoint)) as forwarded:
        cluster.get_model("t", tmp_path / "m", endpoint=forwarded.url)
    assert "/eu-central-1/s3/" in parse_qs(urlsplit(forwarded.seen[-1][1]).query)["X-Amz-Credential"][0]


def test_a_trainings_own_store_is_read_with_its_own_secret(cluster, s3_endpoint, tmp_path):
    own = {"url": cluster.store.url, "endpoint": s3_endpoint, "secretName": "own"}
    cluster.add_training("t", cluster.add_run("elsewhere/t/1"), store=own)
    cluster.secrets["own"], cluster.may_ask = {"data": encoded(KEYS)}, False
    assert cluster.get_model("t", tmp_path / "m").path.exists()


def test_an_open_store_follows_a_rotated_secret(cluster):
    keys = Path(cluster.store.keys_folder)
    mount(keys, KEYS | {"AWS_ACCESS_KEY_ID": "outdated"})
    store = S3Store(cluster.store.url, cluster.store.access())
    lasting = store.with_url_seconds(7200)
    with pytest.raises(StoreError, match="refused the credentials"):
        store.write("key", b"1")
    mount(keys, KEYS)
    store.write("key", b"1")
    query = parse_qs(urlsplit(lasting.read_url("key")).query)
    assert query["X-Amz-Credential"][0].startswith(ACCESS_KEY)
    assert query["X-Amz-Expires"] == ["7200"]


def test_a_secret_that_lacks_a_key_is_named(cluster):
    mount(Path(cluster.store.keys_folder), {"AWS_ACCESS_KEY_ID": ACCESS_KEY})
    with pytest.raises(StoreError, match=r"store\.secretName: its Secret lacks AWS_SECRET_ACCESS_KEY"):
        cluster.store.access()


def test_a_namespace_with_many_questions_leaves_room_for_the_others():
    class SlowForOne(Kube):
        def __init__(self):
            self.goes_on = asyncio.Event()

        async def get(self, kind, namespace, name):
            if namespace == "busy":
                await self.goes_on.wait()

    async def statuses():
        desk = Desk(kube := SlowForOne(), Settings(clientImage="c", aggregatorImage="a"))

        async def status(namespace):
            request = make_mocked_request("POST", "/", match_info={"namespace": namespace, "name": "s"})
            return (await desk._called(request)).status

        crowd = asyncio.gather(*(status("busy") for _ in range(256)))
        await asyncio.sleep(0)
        other = await status("other")
        kube.goes_on.set()
        return other, set(await crowd), await status("busy")

    assert asyncio.run(statuses()) == (200, {200, 429}, 200)


def test_a_store_tells_when_an_object_was_written(s3_store):
    (store := s3_store()).write("key", b"1")
    assert abs(store.written_at("key") - datetime.now(UTC)) < timedelta(minutes=1)
