"""The figures that `describe` makes of surveys, and what a histogram gives away."""

import json
import math
import random
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.errors import InputError
from apodotiko.tasks.images.outline import PhotoSummary
from apodotiko.tasks.table.histograms import MOST_COLUMNS, histogram_of
from apodotiko.tasks.table.outline import TableSummary
from apodotiko_tools.description.page import render_page
from apodotiko_tools.description.statistics import description_of
from apodotiko_tools.description.surveys import Surveys, summary_in
from apodotiko_tools.description.wording import as_text
from tests.support.sheets import csv_of, released, sites, surveys_of

DRAW = random.Random(5)
AGES = [[round(DRAW.gauss(mean, 8), 1) for _ in range(200)] for mean in (50, 50, 50, 60)]
VALUES = st.lists(st.floats(-1e6, 1e6) | st.integers(0, 9).map(float) | st.just(0.3), min_size=1, max_size=200)


def columns_of(content, summary, config):
    return summary.reviewed({"c": summary_in(content, summary, config)}, config).columns["c"]


def received(survey):
    return columns_of(json.dumps(survey | {"format_version": 1}).encode(), TableSummary, {"target": "outcome"})


def described(root, *tables, at_sites=False):
    if at_sites:
        surveys = {f"c{number}": released(root, table) for number, table in enumerate(tables)}
    else:
        surveys = surveys_of(root, sites(*tables))
    description = description_of(Surveys("t", "outcome", {site: received(it) for site, it in surveys.items()}))
    return description, {it["name"]: it for it in description["columns"]}


def test_overall_figures_are_those_of_all_rows_together(tmp_path):
    description, columns = described(tmp_path, *(csv_of(age=[*it, "", "NA"]) for it in AGES))
    overall, pooled = columns["age"]["overall"], np.concatenate(AGES)
    assert (description["rows"], overall["missing"], overall["count"]) == (808, 8, 800)
    assert (overall["mean"], overall["deviation"]) == pytest.approx((pooled.mean(), pooled.std()))
    assert sum(overall["histogram"]["counts"]) == 800
    for share, it in overall["quantiles"].items():
        assert (
            it["atLeast"] <= np.quantile(pooled, float(share), method="inverted_cdf") < it["below"] <= it["atLeast"] + 4
        )
    assert columns["outcome"]["overall"]["values"] == {"no": 404, "yes": 404}


def test_only_a_real_difference_is_pointed_out(tmp_path):
    tables = [csv_of(age=it, dose=AGES[0]) for it in AGES[:3]]
    assert described(tmp_path / "alike", *tables)[0]["differences"] == []
    odd = csv_of(age=AGES[3], dose=AGES[0][:140] + [""] * 60, outcome=["yes"] * 150 + ["no"] * 50)
    description, _ = described(tmp_path, *tables, odd)
    assert [(it["column"], it["site"], it["about"]) for it in description["differences"]] == [
        ("outcome", "c3", "values"),
        ("age", "c3", "mean"),
        ("dose", "c3", "missing"),
    ]
    assert "outcome, at c3: yes is 75% of the values, against 50% elsewhere" in as_text(description)


def test_what_a_site_withholds_is_shown_as_withheld_and_not_as_zero(tmp_path):
    large = csv_of(age=AGES[0][:40], town=["ulm", "bonn"] * 20)
    small = csv_of(age=AGES[0][:9] + [""] * 11, town=["ulm"] * 11 + ["bonn"] * 9)
    description, columns = described(tmp_path, large, small, at_sites=True)
    assert columns["age"]["sites"]["c1"] == {"kind": "empty", "rows": 20, "missing": 20, "roundedBy": 10}
    assert ["c1", "0", "100%", "-"] in [line.split() for line in as_text(description).splitlines()]
    for text in (as_text(description), render_page(description)):
        assert "At c0, c1, counts are rounded to multiples of 10" in text


def test_a_quantile_lies_in_its_range_though_the_counts_are_rounded(tmp_path):
    tables = [it[: 54 + 33 * number] for number, it in enumerate(AGES)]
    _, columns = described(tmp_path, *(csv_of(age=it) for it in tables), at_sites=True)
    for values, figures in zip(tables, columns["age"]["sites"].values(), strict=True):
        for share, it in figures["quantiles"].items():
            true = np.quantile(values, float(share), method="inverted_cdf")
            assert (it["atLeast"] or -math.inf) <= true < (it["below"] or math.inf)


@settings(max_examples=100)
@given(VALUES, st.integers(1, 30), st.integers(1, 30))
def test_bins_are_right_and_full_and_no_choice_of_min_count_cuts_one(values, least, more):
    found = histogram_of(np.array(values), least)
    edges = [-math.inf, *found["edges"], math.inf]
    assert found["counts"] == [sum(low <= it < high for it in values) for low, high in pairwise(edges)]
    assert min(found["counts"]) >= min(least, len(values))
    assert set(histogram_of(np.array(values), least + more)["edges"]) <= set(found["edges"])


def test_a_site_sends_no_bins_beside_labels_since_they_would_count_the_rare_ones(tmp_path):
    columns = released(tmp_path, csv_of(age=AGES[0][:42], outcome=[0, 1] * 20 + [2] * 2))["columns"]
    assert columns["outcome"]["values"] == {"0": 20, "1": 20} and "histogram" not in columns["outcome"]
    assert columns["age"]["histogram"].keys() == {"edges", "counts"}


def test_a_wide_table_has_no_histograms(tmp_path):
    (survey,) = surveys_of(tmp_path, sites(csv_of(**{f"x{n}": AGES[0][:4] for n in range(MOST_COLUMNS)}))).values()
    assert "mean" in str(survey) and "histogram" not in str(survey["columns"]["x0"].keys())


def test_the_page_has_a_chart_for_each_column_and_takes_no_markup_from_a_site(tmp_path):
    days = [f"2024-03-{day % 28 + 1:02}" for day in range(200)]
    table = csv_of(**{"<script>": AGES[0]}, seen=days, town=["<img src=x>", "$\\x$"] * 100)
    page = render_page(described(tmp_path, table, table)[0])
    assert page.count("<svg") == 4 and "2024-03-14" in page
    assert "<script" not in page and "<img" not in page and "&lt;script&gt; (number)" in page


@pytest.mark.parametrize(
    "fields",
    [{"mean": math.inf}, {"count": -1}, {"histogram": {"edges": [2, 1], "counts": [1, 1, 1]}}, {"values": {"a": "b"}}],
)
def test_a_malformed_survey_is_refused(fields):
    assert received({"columns": {"x": {"kind": "number"}}})["x"].kind == "number"
    with pytest.raises(InputError, match="its survey"):
        received({"columns": {"x": {"kind": "number"} | fields}})


def test_photos_are_described_by_their_classes_unless_a_site_keeps_the_counts():
    survey = {"format_version": 1, "labels": ["cat", "dog"]}
    columns = columns_of(json.dumps(survey | {"counts": {"cat": 30, "dog": 10}}).encode(), PhotoSummary, {})
    assert "c0 0 75% 25%" in " ".join(as_text(description_of(Surveys("t", "class", {"c0": columns}))).split())
    with pytest.raises(InputError, match="gives no counts, and names the classes cat, dog"):
        columns_of(json.dumps(survey).encode(), PhotoSummary, {})
