"""An exact model in pods: the pooled rows' table, with no Job for any step."""

import subprocess
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest

from tests.cluster.resources import exact
from tests.support.command import apodotiko
from tests.support.exact import PREDICTORS, dealt, fit, patients, write_sites
from tests.support.processes import BIN


def test_a_cox_model_is_fitted_in_pods_and_its_table_and_report_are_fetched(space, tmp_path):
    config, sites = {"model": "cox", "target": "died", "time": "days", "predictors": PREDICTORS}, dealt(patients(), 2)
    write_sites(space.claim("rows"), sites)
    space.apply(exact(config, "rows", 2))
    space.finish()
    assert "kind: Job" not in space.kubectl("get", "events", "-o", "yaml").stdout and not space.all("jobs")
    tenant, where = space.user("tenant", tmp_path, "--clusterrole=edit"), ("-n", space.name)
    apodotiko("model", "get", "t", *where, "--out", tmp_path / "t.safetensors", "-o", "json", env=tenant)
    (table,) = tmp_path.glob("*coefficients.csv")
    ours, expected = pd.read_csv(table), fit(tmp_path / "data", sites, config).table
    assert ours.estimate.tolist() == pytest.approx(expected.estimate.tolist(), abs=1e-9)
    command = [BIN / "apodotiko", "report", "t", "--cluster", *where, "--serve"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=tenant) as server:
        try:
            (url,) = (it for it in server.stdout.readline().split() if it.startswith("http://127.0.0.1:"))
            page = build_opener(ProxyHandler({})).open(url).read().decode()
        finally:
            server.kill()
    assert "Hazard ratio (95% interval)" in page and "chol lacks" in page
