"""From a Pod to the command and environment of a process, or of a real container for a locally built image."""

import os
import re
from dataclasses import dataclass

from tests.cluster.rig.control_plane import HOME, program
from tests.cluster.rig.mirror import patiently
from tests.support.processes import BIN, PLUGINS, QUIET, ROOT

BUILT_IMAGES = "localhost/"
# What an image would hold: the folders on its PATH.
IMAGES = {
    r"dev\.local/apodotiko/(operator|client|aggregator):": [BIN],
    r"chrislusf/seaweedfs:": [BIN],
    r"dev\.local/instant:": [ROOT / "tests" / "support" / "instant-image", BIN],
}


class WaitingError(Exception):
    """Its arguments are the reason and message of a container that cannot start."""


@dataclass
class Launch:
    command: list
    environment: dict
    container: str | None = None


async def prepare(kube, rig, pod, address):
    (container,), folder = pod["spec"]["containers"], HOME / "pods" / pod["metadata"]["uid"]
    path = next((it for name, it in IMAGES.items() if re.match(name, container["image"])), None)
    if path is None and not container["image"].startswith(BUILT_IMAGES):
        raise WaitingError("ImagePullBackOff", f'Back-off pulling image "{container["image"]}"')
    (folder / "tmp").mkdir(parents=True, exist_ok=True)
    mounts = await _mounts(kube, pod, folder)
    # There is no cluster DNS, so names are routed by a proxy. A pod has its own address, as on a cluster.
    proxy = f"http://127.0.0.1:{rig.ports['ingress']}"
    environment = QUIET | {"APODOTIKO_HOST": address, "http_proxy": proxy, "no_proxy": "127.0.0.1,localhost"}
    environment |= {"APODOTIKO_DATA_DIR": "/data"} | await _variables(kube, pod, address)
    if pod["spec"].get("automountServiceAccountToken", True):
        (folder / "kubeconfig").write_text(rig.kubeconfig_for(await _account_token(kube, pod)))
        mounts["/var/run/kubeconfig"], environment["KUBECONFIG"] = folder / "kubeconfig", "/var/run/kubeconfig"
    mounts.setdefault("/data", rig.facts["dataDir"])
    words = container["command"] + container.get("args", [])
    command = [re.sub(r"\$\((\w+)\)", lambda name: environment.get(name[1], name[0]), word) for word in words]
    if path is None:
        return _in_podman(container, command, environment, mounts, f"apodotiko-{pod['metadata']['uid']}")

    def relocated(text):
        return re.sub(rf"(?<![^=])({'|'.join(map(re.escape, mounts))})(?=/|$)", lambda it: str(mounts[it[1]]), text)

    image = {"PATH": os.pathsep.join([*map(str, path), "/usr/bin", "/bin"]), "PYTHONPATH": f"{PLUGINS}:{ROOT}"}
    image |= {"HOME": str(folder / "tmp"), "TMPDIR": str(folder / "tmp"), "CUDA_VISIBLE_DEVICES": ""}
    return Launch(list(map(relocated, command)), image | {name: relocated(it) for name, it in environment.items()})


def _in_podman(container, command, environment, mounts, name):
    assert container["securityContext"]["readOnlyRootFilesystem"]
    options = ["run", "--rm", "--replace", f"--name={name}", "--network=host", "--pull=never", "--cap-drop=all"]
    options += ["--read-only", "--read-only-tmpfs=false", "--tmpfs=/tmp:mode=1777", "--security-opt=no-new-privileges"]
    options += ["--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"]
    options += [f"--env={variable}={value}" for variable, value in environment.items()]
    options += [f"--volume={source}:{target}:ro" for target, source in mounts.items()]
    return Launch([*podman(), *options, "--entrypoint=", container["image"], *command], dict(os.environ), name)


def podman():
    return [program("podman"), "--runtime=runc", "--cgroup-manager=cgroupfs"]


async def _secret(kube, pod, reference):
    values = await patiently(lambda: kube.secret(pod["metadata"]["namespace"], reference["name"]))
    if (values is None or reference.get("key") not in (None, *values)) and not reference.get("optional"):
        raise WaitingError("CreateContainerConfigError", f'secret "{reference["name"]}" not found')
    return values or {}


async def _variables(kube, pod, address):
    (container,), variables = pod["spec"]["containers"], {}
    fields = {f"metadata.{name}": pod["metadata"][name] for name in ("name", "namespace")} | {"status.podIP": address}
    for source in container.get("envFrom", []):
        variables |= await _secret(kube, pod, source["secretRef"])
    for variable in container.get("env", []):
        source = variable.get("valueFrom", {})
        if reference := source.get("secretKeyRef"):
            value = (await _secret(kube, pod, reference)).get(reference["key"])
        else:
            value = fields[source["fieldRef"]["fieldPath"]] if source else variable.get("value", "")
        variables |= {} if value is None else {variable["name"]: value}
    return variables


async def _mounts(kube, pod, folder):
    volumes, mounts = {volume["name"]: volume for volume in pod["spec"].get("volumes", [])}, {}
    for mount in pod["spec"]["containers"][0].get("volumeMounts", []):
        volume, source = volumes[mount["name"]], folder / mount["name"]
        if mount["mountPath"] == "/tmp" or "projected" in volume:
            continue
        if claim := volume.get("persistentVolumeClaim"):
            source = HOME / "claims" / pod["metadata"]["namespace"] / claim["claimName"]
        source.mkdir(parents=True, exist_ok=True)
        if "secret" in volume:
            for name, text in (await _secret(kube, pod, {"name": volume["secret"]["secretName"]})).items():
                (source / name).write_text(text)
        mounts[mount["mountPath"]] = source / mount.get("subPath", "")
    return mounts


async def _account_token(kube, pod):
    path = (
        f"/api/v1/namespaces/{pod['metadata']['namespace']}/serviceaccounts/{pod['spec']['serviceAccountName']}/token"
    )
    granted = await patiently(lambda: kube.request("POST", path, {"spec": {"expirationSeconds": 86_400}}))
    if granted is None:
        raise WaitingError("CreateContainerConfigError", "its service account is not found")
    return granted["status"]["token"]
