"""docs/study.md word for word, with its figures from the pooled files and its pages in a real browser."""

import os
import shutil
import subprocess
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter, KaplanMeierFitter
from playwright.sync_api import sync_playwright

from tests.support.command import apodotiko, saved
from tests.support.exact import dealt, exact_training, patients, write_sites
from tests.support.manual import blocks
from tests.support.processes import BIN, ROOT
from tests.support.projects import shell

HOSTILE = "=<img src=x onerror=alert(1)>$\\frac$"


@pytest.fixture(scope="module")
def page():
    assert shutil.which("chromium"), "this test needs Chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()


def test_four_files_lead_to_odds_ratios_and_a_survival_curve(tmp_path, page):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment, folder = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, tmp_path / "runs" / "study"
    preparation, *commands = blocks("sh", "study.md")
    shell(preparation, tmp_path, environment)
    for name, text in zip(("complications", "survival"), blocks("yaml", "study.md"), strict=True):
        (folder / f"{name}.yaml").write_text(text)
    odds, _, groups, hazards = (shell(it, folder, environment) for it in commands)
    for shown, done in zip(blocks("text", "study.md"), (odds, hazards), strict=True):
        assert shown in done.stdout
    assert "55 of 1,300 rows have a gap" in odds.stderr

    rows = pd.concat([pd.read_csv(it).assign(site=it.stem) for it in folder.glob("data/*.csv")], ignore_index=True)
    rows = rows.assign(
        New=rows.Treatment.eq("New") * 1, ill=rows.Complication.eq("Yes") * 1, died=rows.Status == "Dead"
    )
    terms = "New + Age + Sex + Stage + Albumin"
    logistic = smf.logit(f"ill ~ {terms}", rows).fit(disp=0)
    cox = CoxPHFitter().fit(rows.dropna(), "Months", "died", strata=["site"], formula=terms)
    for name, estimates, errors in (
        ("complications", logistic.params, logistic.bse),
        ("survival", cox.params_, cox.standard_errors_),
    ):
        ours = pd.read_csv(folder / name / "coefficients.csv", index_col="term").loc[["treatment=New", "age"]]
        theirs = np.column_stack([estimates[["New", "Age"]], errors[["New", "Age"]]])
        np.testing.assert_allclose(ours[["estimate", "standard_error"]], theirs, atol=1e-5)
    standard = rows[rows.New == 0]
    median = KaplanMeierFitter().fit(standard.Months, standard.died).median_survival_time_
    assert f"{median:.1f}" in groups.stdout and "log-rank" in groups.stdout.lower()

    page.goto((folder / "complications.html").as_uri())
    headings = page.locator("h2").all_inner_texts()
    assert headings[0].startswith("Logistic regression") and headings[-1] == "About the computation"
    assert page.locator(".headline").inner_text().startswith("AUC 0.670 (95% interval")
    assert (
        page.locator("svg text", has_text="0.490 (0.379 to 0.634)").count()
        + page.locator("td", has_text="0.490 (0.379 to 0.634)").count()
    )
    assert {"ROC curve", "Calibration"} <= set(page.locator("figcaption").all_text_contents())
    assert "$" not in page.inner_text("body").partition("About the computation")[0]
    page.goto((folder / "groups.html").as_uri())
    assert "Kaplan-Meier curves" in page.locator("h2").all_inner_texts()
    assert page.locator("svg text", has_text="at risk").count() == 1


def test_the_served_page_waits_for_a_training_follows_it_and_keeps_names_text(tmp_path, page):
    frame = patients().replace({"severe": HOSTILE}).rename(columns={"age": f"age {HOSTILE}"})
    config = {"model": "logistic", "target": "ill", "predictors": [f"age {HOSTILE}", "pain"]}
    data, command = write_sites(tmp_path / "data", dealt(frame)), [BIN / "apodotiko", "report", tmp_path / "out"]
    with subprocess.Popen([*command, "--serve"], stdout=subprocess.PIPE, text=True) as server:
        try:
            (url,) = (it for it in server.stdout.readline().split() if it.startswith("http://127.0.0.1:"))
            page.goto(url)
            assert not page.locator("svg").count()
            apodotiko("run", saved(tmp_path, exact_training(config)), "--out", tmp_path / "out", "--data-dir", data)
            page.wait_for_selector(".headline", timeout=120_000)
            assert (
                page.locator("td", has_text=HOSTILE).count() >= 2 <= page.locator("svg text", has_text=HOSTILE).count()
            )
            assert not page.locator("img, script, meta[http-equiv=refresh]").count()
            with pytest.raises(HTTPError, match="421"):
                build_opener(ProxyHandler({})).open(Request(url, headers={"Host": "elsewhere.example"}))
        finally:
            server.kill()
