"""An exact model in pods: the pooled rows' table, with no Job for any step."""

import pandas as pd
import pytest

from tests.cluster.resources import exact
from tests.support.command import apodotiko
from tests.support.exact import PREDICTORS, dealt, fit, patients, write_sites


def test_a_cox_model_is_fitted_in_pods_and_its_table_and_report_are_fetched(space, tmp_path):
    config, sites = {"model": "cox", "target": "died", "time": "days", "predictors": PREDICTORS}, dealt(patients(), 2)
    write_sites(space.claim("rows"), sites)
    space.apply(exact(config, "rows", 2))
    space.finish()
    assert "kind: Job" not in space.kubectl("get", "events", "-o", "yaml") and not space.all("jobs")
    tenant, where = space.user("tenant", tmp_path, "--clusterrole=edit"), ("-n", space.name)
    apodotiko("model", "get", "t", *where, "--out", tmp_path / "t.safetensors", "-o", "json", env=tenant)
    (table,) = tmp_path.glob("*coefficients.csv")
    ours, expected = pd.read_csv(table), fit(tmp_path / "data", sites, config).table
    assert ours.estimate.tolist() == pytest.approx(expected.estimate.tolist(), abs=1e-9)
    apodotiko("report", "t", "--cluster", *where, "--out", tmp_path / "report.html", env=tenant)
    assert "Hazard ratio (95% interval)" in (tmp_path / "report.html").read_text()
