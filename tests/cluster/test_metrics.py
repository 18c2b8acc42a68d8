"""A real Prometheus scrapes a real training."""

import json
import math
import subprocess
import urllib.parse
import urllib.request
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from apodotiko.engine.records import InvocationRecord, RoundRecord
from apodotiko_operator.metrics import Metrics
from tests.cluster.access import CHART
from tests.cluster.resources import training
from tests.cluster.rig.places import program, run
from tests.support.processes import free_ports, succeeds, until

DASHBOARDS = sorted((CHART / "files" / "dashboards").glob("*.json"))


def fetch(url):
    with urllib.request.urlopen(url) as response:
        return response.read().decode()


def panel_queries(namespace):
    for path in DASHBOARDS:
        for panel in json.loads(path.read_text())["panels"]:
            for target in panel["targets"]:
                query = target["expr"].replace("$namespace", namespace).replace("$training", "t")
                yield panel["title"], query.replace("$__rate_interval", "2m")


def test_every_panel_has_data_and_series_neither_grow_nor_linger(platform, space, tmp_path):
    pod, (port,) = platform.leader(), free_ports(1)
    target = f"{pod['status']['podIP']}:8080"
    scrape = {"job_name": "apodotiko", "honor_labels": True, "static_configs": [{"targets": [target]}]}
    (tmp_path / "config").write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [scrape]}))
    options = [
        f"--config.file={tmp_path}/config",
        f"--storage.tsdb.path={tmp_path}/db",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def values(query):
        answer = json.loads(fetch(f"http://127.0.0.1:{port}/api/v1/query?{urllib.parse.urlencode({'query': query})}"))
        return [float(it["value"][1]) for it in answer["data"]["result"] if not math.isnan(float(it["value"][1]))]

    def series():
        return {
            line.rpartition(" ")[0] for line in fetch(f"http://{target}/metrics").splitlines() if space.name in line
        }

    with subprocess.Popen([program("prometheus"), *options], stderr=subprocess.DEVNULL) as prometheus:
        try:
            until(lambda: succeeds(lambda: values("up")), "Prometheus")
            space.apply(training(clients=2, stop={"maxRounds": 1000}))
            space.await_status("t", lambda status: status.get("round") and "metrics" in status)
            early = series()
            space.await_rounds(more=4)
            assert series() == early
            assert not any("client=" in name for name in early)
            queries = list(panel_queries(space.name))
            assert len(queries) >= 25
            for title, query in queries:
                until(lambda query=query: values(query), f"data in the panel {title}: {query}", 20)
            assert values(f'apodotiko_training_metric{{namespace="{space.name}",metric="accuracy"}}')[0] > 0.8
        finally:
            prometheus.kill()
    run("promtool", "check", "metrics", input=fetch(f"http://{target}/metrics"))
    space.kubectl("delete", "ft", "t")
    until(lambda: not series(), "the series to go")

    lines = platform.system.kubectl("logs", pod["metadata"]["name"]).stdout.splitlines()
    assert any(json.loads(line).get("namespace") == space.name for line in lines if line.startswith("{"))


def test_alerts():
    assert "SUCCESS" in run("promtool", "test", "rules", Path(__file__).parent / "alert-cases.yaml").stdout


def scraped(round_minutes, minutes):
    """The operator's series, one value a minute, while everything takes as long as a round."""
    metrics, series, seconds = Metrics(), defaultdict(list), 60 * round_minutes
    fit = Mock(InvocationRecord, action="fit", hardware="cpu", outcome="answered", cold=True, duration_seconds=seconds)
    round = Mock(RoundRecord, opened_at=0, closed_at=0, folded_at=seconds, updates=[SimpleNamespace(staleness=1)])
    metrics.begin(("n", "t"), {"cpu", "unused"})
    for minute in range(minutes + 1):
        if minute and minute % round_minutes == 0:
            metrics.observe(("n", "t"), [fit, round])
            metrics.observe_wait(("n", "t"), "cpu", seconds, seconds)
        for sample in (it for family in metrics.registry.collect() for it in family.samples):
            if sample.name.endswith(("_bucket", "_total")):
                labels = ",".join(f'{name}="{value}"' for name, value in sample.labels.items())
                series[f"{sample.name}{{{labels}}}"].append(f"{sample.value:g}")
    return [{"series": name, "values": " ".join(values)} for name, values in series.items()]


@pytest.mark.parametrize("round_minutes", [1, 20, 200])
def test_panels_show_the_right_figures_between_rounds_however_slow(tmp_path, round_minutes):
    durations = ("Round time", "Fold time", "Median fit", "Time queued", "Time starting")
    bounds = dict.fromkeys(durations, (30 * round_minutes, 120 * round_minutes))
    bounds |= {"Staleness in rounds": (0.5, 1), "Cold-start ratio": (1, 1)}
    queries = [(title, query) for title, query in panel_queries("n") if title in bounds]
    assert {title for title, _ in queries} == set(bounds)
    cases = [
        {"expr": check, "eval_time": f"{minute}m", "exp_samples": [{"labels": "{}", "value": 1}]}
        for title, query in queries
        for check in (f"count({query})", "count(({}) >= {} <= {})".format(query, *bounds[title]))
        for minute in (2 * round_minutes, 3 * round_minutes - 1)
    ]
    test = {"interval": "1m", "input_series": scraped(round_minutes, 3 * round_minutes), "promql_expr_test": cases}
    (tmp_path / "cases.json").write_text(json.dumps({"tests": [test]}))
    assert "SUCCESS" in run("promtool", "test", "rules", tmp_path / "cases.json").stdout


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda it: it.stem)
def test_each_variable_has_its_own_id(path):
    variables = json.loads(path.read_text())["templating"]["list"]
    assert [it["id"] for it in variables] == [it["name"] for it in variables]
