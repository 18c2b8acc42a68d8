from contextlib import nullcontext

import pytest

from apodotiko.errors import presentable
from apodotiko.resources.client import FLClient, Resources
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.access import require_allowed
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runtimes.knative import service_manifest
from apodotiko_operator.runtimes.pods import require_allowed_volumes
from apodotiko_operator.settings import Settings
from tests.support.resources import flclient, training

SETTINGS = Settings(clientImage="client", aggregatorImage="aggregator")


@pytest.mark.parametrize(
    ("gpu", "limits"),
    [
        (None, {}),
        ({"count": 2}, {"gpu": "2"}),
        ({"migProfile": "3g.20gb"}, {"mig-3g.20gb": "1"}),
        ({"fraction": 0.29}, {"gpu": "1", "gpucores": "29", "gpumem-percentage": "29"}),
        ({"fraction": 0.4, "memory": "6Gi"}, {"gpu": "1", "gpucores": "40", "gpumem": "6144"}),
    ],
)
def test_resources_become_equal_requests_and_limits_and_hamis_limits(gpu, limits):
    equal = {"cpu": "500m", "memory": "2Gi"}
    cards = {f"nvidia.com/{name}": value for name, value in limits.items()}
    assert manifests.container_resources(Resources(cpu="500m", gpu=gpu)) == {"requests": equal, "limits": equal | cards}


def test_a_service_is_private_has_one_pod_and_names_its_card():
    client = FLClient.model_validate(
        flclient("1.a", keepWarmSeconds=45, resources={"gpu": {"fraction": 0.4, "type": "P100"}})
    )
    service = service_manifest(workloads.client_workload(client, SETTINGS), SETTINGS)
    assert service["metadata"]["labels"]["networking.knative.dev/visibility"] == "cluster-local"
    assert service["spec"]["template"]["metadata"]["annotations"] == {
        "serving.knative.dev/progress-deadline": "3600s",
        "queue.sidecar.serving.knative.dev/cpu-resource-request": "25m",
        "queue.sidecar.serving.knative.dev/cpu-resource-limit": "200m",
        "queue.sidecar.serving.knative.dev/memory-resource-request": "64Mi",
        "queue.sidecar.serving.knative.dev/memory-resource-limit": "256Mi",
        "autoscaling.knative.dev/min-scale": "0",
        "autoscaling.knative.dev/max-scale": "1",
        "autoscaling.knative.dev/scale-down-delay": "45s",
        "nvidia.com/use-gputype": "P100",
        "karpenter.sh/do-not-disrupt": "true",
        "cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
    }
    assert not {"schedulerName", "nodeSelector", "tolerations"} & service["spec"]["template"]["spec"].keys()


def pod_spec(workload):
    return manifests.pod_template(workload, SETTINGS, {})["spec"]


def test_a_claimed_gpu_is_named_by_the_pod_and_by_its_container():
    client = FLClient.model_validate(flclient("c", schedulerName="s", resources={"gpu": {"claimTemplateName": "card"}}))
    pod = pod_spec(workloads.client_workload(client, SETTINGS))
    assert pod["resourceClaims"] == [{"name": "gpu", "resourceClaimTemplateName": "card"}]
    assert pod["containers"][0]["resources"]["claims"] == [{"name": "gpu"}]
    assert pod["schedulerName"] == "s"


@pytest.mark.parametrize("others", [{}, {"cloud.google.com/gke-nodepool": "cards"}])
def test_the_evaluator_of_a_gpu_pool_is_not_tied_to_nodes_whose_taint_bars_it(others):
    template = {"resources": {"gpu": {"count": 1}}, "nodeSelector": {"cloud.google.com/gke-accelerator": "l4"} | others}
    resource = FederatedTraining.model_validate(training(template=template))
    pod = pod_spec(workloads.evaluator_workload(resource, {}, SETTINGS))
    assert workloads.evaluators_pool(resource) is None
    assert pod.get("nodeSelector", {}) == others
    assert [it["key"] for it in pod.get("tolerations", [])] == ["nvidia.com/gpu"] * len(others)


@pytest.mark.parametrize(
    ("spec", "mebibytes", "updates", "cpu", "memory"),
    [
        ({}, 1, 4, "100m", "261Mi"),
        ({}, 5000, 32, "1", "1024Mi"),
        ({}, 5000, 36, "1", "20265Mi"),
        ({"secureAggregation": {"minClients": 3}}, 500, 4, "1", "2257Mi"),
        ({"aggregator": {"cpu": "2", "memory": "3Gi"}}, 1, 4, "2", "3Gi"),
    ],
)
def test_a_fold_asks_for_what_its_model_needs(spec, mebibytes, updates, cpu, memory):
    resource = FederatedTraining.model_validate(training(**spec))
    pod = pod_spec(workloads.aggregator_workload(resource, SETTINGS, 1, mebibytes * 2**20, updates))
    assert pod["containers"][0]["resources"]["requests"] == {"cpu": cpu, "memory": memory}


@pytest.mark.parametrize(
    ("volume", "allowed", "passes"),
    [
        ("persistentVolumeClaim", [], True),
        ("hostPath", [], False),
        ("hostPath", ["hostPath"], True),
        ("nfs", ["hostPath"], False),
    ],
)
def test_a_plain_pod_mounts_no_host_folder_unless_the_platform_allows_it(volume, allowed, passes):
    client = FLClient.model_validate(flclient("c", volumes=[{"name": "v", volume: {}}]))
    settings = SETTINGS.model_copy(update={"allowed_volume_types": allowed})
    with nullcontext() if passes else pytest.raises(BlockedError, match=f"the type {volume} is not allowed"):
        require_allowed_volumes(workloads.client_workload(client, settings), settings)


@pytest.mark.parametrize(
    ("given", "group"), [({"runAsUser": 1234}, 1234), ({"runAsUser": 1234, "runAsGroup": 7}, 7), ({"fsGroup": 7}, None)]
)
def test_a_user_without_a_group_is_not_left_in_roots(given, group):
    client = FLClient.model_validate(flclient("c", securityContext=given))
    pod = manifests.pod_template(workloads.client_workload(client, SETTINGS), SETTINGS, {})["spec"]
    assert (pod["securityContext"] | pod["containers"][0]["securityContext"]).get("runAsGroup") == group


@pytest.mark.parametrize(
    "key",
    [
        "v1.multus-cni.io/default-network",
        "devices.nri.io/container.main",
        "config.linkerd.io/init-image",
        "sidecar.istio.io/interceptionMode",
    ],
)
def test_an_annotation_that_grants_a_pod_more_is_refused(key):
    FLClient.model_validate(flclient("c", annotations={"linkerd.io/inject": "disabled"}))
    with pytest.raises(ValueError, match="a key is reserved"):
        FLClient.model_validate(flclient("c", annotations={key: "x"}))


ALLOWED = ["site.example", "s3.example:9000", "*.clinic.example"]


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        *(
            (url, True)
            for url in (
                "https://site.example",
                "https://SITE.example:443/a?b",
                "http://s3.example:9000",
                "https://a.b.clinic.example/",
            )
        ),
        *(
            (url, False)
            for url in (
                "https://site.example:22",
                "https://s3.example",
                "https://badclinic.example",
                "ftp://site.example",
            )
        ),
        *(
            (f"https://site.example{rest}", False)
            for rest in (".other.example", "@other.example", ":443@other.example", "\\@other.example", "\n")
        ),
        *(
            (f"https://other.example{rest}", False)
            for rest in ("/site.example", "#.clinic.example", "?.clinic.example")
        ),
    ],
)
def test_only_allowed_hosts_pass(url, allowed):
    with pytest.raises(BlockedError):
        require_allowed(url, "field", [])
    if allowed:
        require_allowed(url, "field", ALLOWED)
    else:
        with pytest.raises(BlockedError, match=r"^field: "):
            require_allowed(url, "field", ALLOWED)


@pytest.mark.parametrize(
    "text",
    [
        "GET https://s3/b/k?X-Amz-Credential=SECRET%2F&X-Amz-Security-Token=SECRET&X-Amz-Signature=SECRET failed",
        "{'Authorization': 'Bearer SECRET'}",
        "http://user:SECRET@proxy",
        "AWS4-HMAC-SHA256 Credential=SECRET/x, Signature=SECRET",
    ],
)
def test_messages_lose_their_secrets_and_stay_one_short_line(text):
    cleaned = presentable(f"a\n\x1b[2J{text}" + "?x" * 100_000)
    assert "SECRET" not in cleaned and cleaned.isprintable() and len(cleaned) <= 1000
