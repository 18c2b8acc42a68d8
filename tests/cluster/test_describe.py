"""`apodotiko describe` reads the surveys of a training under the operator."""

import json

from tests.cluster.resources import training
from tests.support.command import apodotiko
from tests.support.own_data import write_wines


def test_a_training_on_a_cluster_is_described(space, tmp_path):
    write_wines(folder := space.claim("wines"), ["t-c-0", "t-c-1"])
    (folder / "t-c-0" / "jane-doe.txt").touch()
    template = {
        "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "wines"}}],
        "volumeMounts": [{"name": "data", "mountPath": "/data", "readOnly": True}],
    }
    spec = {"task": "table", "config": {"target": "cultivar"}, "stop": {"maxRounds": 1}}
    space.apply(training(clients=2, template=template, **spec))
    space.finish()
    tenant = space.user("tenant", tmp_path, "--clusterrole=edit")
    options = "--cluster", "-n", space.name, "--out", tmp_path / "page.html", "-o", "json"
    description = json.loads(apodotiko("describe", "t", *options, env=tenant).stdout)
    assert description["sites"] == {"t-c-0": {"rows": 65, "roundedTo": 1}, "t-c-1": {"rows": 89, "roundedTo": 1}}
    cultivar, *others = description["columns"]
    assert [sorted(it["values"]) for it in cultivar["sites"].values()] == [["A", "B"], ["A", "B", "C"]]
    assert any((it["column"], it["about"]) == ("cultivar", "values") for it in description["differences"])
    assert (tmp_path / "page.html").read_text().count("<svg") == 1 + len(others)
    assert any("jane-doe.txt" in warning for warning in description["warnings"])
    assert "jane-doe" not in json.dumps(space.all("ft,flc,events"))
    assert "has no FederatedTraining absent" in apodotiko("describe", "absent", *options, code=2).stderr
