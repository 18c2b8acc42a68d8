"""`compare` and its page, in a real browser."""

import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

from apodotiko_tools.report.page import render_page
from apodotiko_tools.report.run import load_run
from tests.support.command import apodotiko, saved
from tests.support.resources import training
from tests.support.shown_runs import FLIPPED, USUAL, play, scenario, stored

HOSTILE = "<img src=x onerror=alert(1)>$\\frac$&amp;"


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    file = saved(folder, training(clients=10, config={"sizeRatio": 8}, stop={"targetAccuracy": 0.9}))
    done = apodotiko(
        "compare", file, "--strategies", "fedavg,apodotiko", "--seeds", 2, "--workers", 1, "-o", "json", cwd=folder
    )
    return folder / "runs" / "t-compare", json.loads(done.stdout)["rows"]


def test_the_table_holds_the_medians_of_the_runs_own_summaries(compared):
    folder, rows = compared
    for row in rows:
        summaries = [json.loads((folder / f"{row['label']}-{seed}" / "summary.json").read_text()) for seed in (1, 2)]
        for ours, theirs in (("seconds", "seconds"), ("cost_usd", "cost"), ("selection_bias", "selectionBias")):
            assert row[ours] == pytest.approx(sum(it[theirs] for it in summaries) / 2)
        assert row["cold_start_ratio"] == pytest.approx(
            sum(it["coldStarts"] / it["invocations"] for it in summaries) / 2
        )
    assert [row["speed_up"] for row in rows] == [1, pytest.approx(rows[0]["seconds"] / rows[1]["seconds"])]
    assert load_run(folder / "fedavg-1").measures().reached


def test_the_page_needs_nothing_else_and_names_stay_text(compared, tmp_path):
    odd = shutil.copytree(compared[0] / "fedavg-1" / "store", tmp_path / HOSTILE)
    checkpoint = json.loads((odd / "checkpoint.json").read_text())
    (odd / "checkpoint.json").write_text(json.dumps(checkpoint | {"name": HOSTILE}))
    apodotiko("report", compared[0], odd, "--out", tmp_path / "report.html")

    assert shutil.which("chromium"), "this test needs Chromium on the PATH"
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        runs = page.locator("table").first.locator("td:first-child")
        assert runs.all_inner_texts() == ["t: fedavg", "t: apodotiko", f"{HOSTILE}: fedavg"]
        assert page.locator("svg text", has_text=HOSTILE).count() == 2
        assert (page.locator("img, script").count(), len(requests)) == (0, 1)
        captions = [
            "Accuracy against computing time",
            "Accuracy against computing cost",
            "Who trained when",
            "Invocations per client",
            "Staleness",
            "Cold starts",
        ]
        assert page.locator("figcaption").all_text_contents()[:6] == captions
        second_seed = page.locator("details").nth(1)
        assert not second_seed.locator("svg").first.is_visible()
        second_seed.locator("summary").click()
        assert second_seed.locator("svg").first.bounding_box()["height"] > 200
        page.set_viewport_size({"width": 400, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_an_unfinished_run_and_a_client_that_stands_apart_are_plain_to_see_and_names_stay_text():
    def answer(client, split):
        metrics = (FLIPPED if client == HOSTILE else USUAL)["metrics"] | {HOSTILE: 1.0}
        return {"samples": 1000, "no_means": list(metrics), "metrics": metrics}

    run = stored(play(scenario(["a", "b", HOSTILE], rounds=9), 2, {HOSTILE: 1.1}, answer))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_content(render_page({"fedavg": [run]}))
        unfinished, warning, apart = page.locator(".notice").all_inner_texts()
        assert unfinished.startswith("runs/one is unfinished")
        assert "with no figure for all" in warning and HOSTILE in warning
        assert apart.startswith(f"{HOSTILE} stands apart")
        assert page.locator("tr.apart td").first.inner_text() == HOSTILE
        assert page.locator("table.clients th").last.inner_text() == HOSTILE
        assert page.locator("img, script").count() == 0
        assert page.locator("svg text", has_text="lowest to highest client").count() == 2
