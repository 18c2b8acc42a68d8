"""A stand-in for the scheduler and one kubelet: runs each Pod's own command as a process, and reports on it."""

import asyncio
import itertools
import shutil
import signal
import subprocess
from contextlib import suppress
from datetime import UTC, datetime

import aiohttp

from apodotiko_operator.kube import PODS, connect
from tests.cluster.rig.control_plane import HOME, Rig
from tests.cluster.rig.launch import WaitingError, podman, prepare
from tests.cluster.rig.mirror import Mirror, patiently

NAME = "stand-in"
LABELS = {"kubernetes.io/hostname": NAME, "disk": "ssd"}
ADDRESSES = (f"127.77.{number // 250 % 250}.{number % 250 + 1}" for number in itertools.count())


def now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class PodRunner:
    def __init__(self, kube, rig, pod):
        self._kube, self._rig, self._pod, self._address = kube, rig, pod, next(ADDRESSES)
        self._path = PODS.path(pod["metadata"]["namespace"], pod["metadata"]["name"])
        self._log = HOME / "logs" / "{namespace}_{name}.log".format(**pod["metadata"])
        (self._container,) = pod["spec"]["containers"]
        self._restarts, self._process, self._launch, self._ended = 0, None, None, False
        self.doomed = asyncio.Event()

    async def run(self):
        living = asyncio.create_task(self._live())
        living.add_done_callback(lambda task: task.cancelled() or task.result())
        try:
            await self.doomed.wait()
        finally:
            living.cancel()
            await self._stop()
            shutil.rmtree(HOME / "pods" / self._pod["metadata"]["uid"], ignore_errors=True)
        if not self._ended:
            await self._report("Failed", {"terminated": {"exitCode": 143, "reason": "Error", "finishedAt": now()}})
        options = {"gracePeriodSeconds": 0, "preconditions": {"uid": self._pod["metadata"]["uid"]}}
        await patiently(lambda: self._kube.request("DELETE", self._path, options))

    async def _live(self):
        if reason := self._misfit():
            scheduled = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}
            await self._patch({"conditions": [scheduled | {"message": f"0/1 nodes are available: 1 {reason}."}]})
            return
        binding = {"metadata": {"name": self._pod["metadata"]["name"]}, "target": {"kind": "Node", "name": NAME}}
        await patiently(lambda: self._kube.request("POST", f"{self._path}/binding", binding))
        while not self._ended:
            try:
                self._launch = await prepare(self._kube, self._rig, self._pod, self._address)
            except WaitingError as error:
                await self._report("Pending", {"waiting": dict(zip(("reason", "message"), error.args, strict=True))})
                await asyncio.sleep(1)
                continue
            ended = await self._execute()
            if self._pod["spec"]["restartPolicy"] == "Never":
                self._ended = True
                await self._report("Failed" if ended["exitCode"] else "Succeeded", {"terminated": ended})
            else:
                self._restarts += 1
                await self._report("Running", {"waiting": {"reason": "CrashLoopBackOff"}}, last={"terminated": ended})
                await asyncio.sleep(0.5)

    def _misfit(self):
        if "nvidia.com/gpu" in self._container.get("resources", {}).get("limits", {}):
            return "Insufficient nvidia.com/gpu"
        if not self._pod["spec"].get("nodeSelector", {}).items() <= LABELS.items():
            return "node(s) didn't match Pod's node affinity/selector"
        return None

    async def _execute(self):
        with self._log.open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            folder = HOME / "pods" / self._pod["metadata"]["uid"]
            command, environment = self._launch.command, self._launch.environment
            self._process = await asyncio.create_subprocess_exec(*command, env=environment, cwd=folder, **streams)
        (folder / "pid").write_text(str(self._process.pid))
        if "readinessProbe" in self._container:
            await self._await_ready(self._container["readinessProbe"]["httpGet"])
        if self._process.returncode is None:
            await self._report("Running", {"running": {"startedAt": now()}}, ready=True)
        code = await self._process.wait()
        ended = {"exitCode": 128 - code if code < 0 else code, "reason": "Error" if code else "Completed"}
        return ended | {"finishedAt": now(), "message": self._log.read_text()[-2048:] if code else ""}

    async def _await_ready(self, probe):
        named = {port.get("name"): port["containerPort"] for port in self._container.get("ports", [])}
        url = f"http://{self._address}:{named.get(probe['port'], probe['port'])}{probe['path']}"
        async with aiohttp.ClientSession() as session:
            while self._process.returncode is None:
                with suppress(aiohttp.ClientError):
                    async with session.get(url) as response:
                        if response.ok:
                            return
                await asyncio.sleep(0.1)

    async def _stop(self):
        if self._process and self._process.returncode is None:
            with suppress(ProcessLookupError, TimeoutError):
                self._process.terminate()
                await asyncio.wait_for(self._process.wait(), 5)
            with suppress(ProcessLookupError):
                self._process.kill()
            if self._launch.container:
                subprocess.run([*podman(), "rm", "--force", self._launch.container], capture_output=True, check=False)

    async def _report(self, phase, state, ready=False, last=None):
        container = {"name": self._container["name"], "image": self._container["image"], "imageID": "", "ready": ready}
        container |= {"state": state, "lastState": last or {}, "restartCount": self._restarts}
        conditions = [{"type": "PodScheduled", "status": "True"}]
        conditions += [{"type": "Ready", "status": str(ready), "lastTransitionTime": now()}]
        addresses = {"podIP": self._address, "podIPs": [{"ip": self._address}]}
        await self._patch({"phase": phase, "conditions": conditions, "containerStatuses": [container], **addresses})

    async def _patch(self, status):
        await patiently(
            lambda: self._kube.request("PATCH", f"{self._path}/status", {"status": status}, "merge-patch+json")
        )


async def main():
    rig, runners = Rig(), {}
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    async with connect() as kube:

        def changed(key):
            pod = pods.get(key)
            if pod and key not in runners:
                runner = PodRunner(kube, rig, pod)
                runners[key] = runner, asyncio.create_task(runner.run())
            if key in runners and (pod is None or pod["metadata"].get("deletionTimestamp")):
                runners[key][0].doomed.set()
            if key in runners and pod is None:
                runners[key][1].add_done_callback(lambda _: runners.pop(key, None))

        pods = Mirror(kube, PODS, changed)
        await patiently(lambda: kube.request("POST", "/api/v1/nodes", {"metadata": {"name": NAME, "labels": LABELS}}))
        await pods.follow()


if __name__ == "__main__":
    with suppress(asyncio.CancelledError):
        asyncio.run(main())
