"""`predict`, `evaluate` and `export`, on a model that the first release stored and on new ones."""

import csv
import io
import json
import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow.parquet
import pytest
import safetensors.torch
import torch
import xlsxwriter
from PIL import Image, ImageOps
from python_calamine import CalamineWorkbook

import apodotiko
from apodotiko.errors import InputError
from apodotiko.plugins import new_task
from apodotiko.task import Client
from apodotiko.transport.tensors import AGREEMENT_KEY, CONFIG_KEY, TASK_KEY
from tests.support.inference import as_json, command, documented_onnx
from tests.support.own_data import write_digit_photos, write_wines
from tests.support.processes import ROOT
from tests.support.sheets import save

RELEASED = ROOT / "tests" / "fixtures" / "format-1" / "finished"


def written(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


def published(folder, name, config, data=None):
    """An untrained model, as a training on `data` would publish it."""
    task, metadata = new_task(name, config), {TASK_KEY: name, CONFIG_KEY: json.dumps(config)}
    if data:
        task.agreement = task.agree({"a": json.loads(json.dumps(task.survey(Client(0, 1, data))))})
        metadata[AGREEMENT_KEY] = json.dumps(task.agreement)
    torch.manual_seed(0)
    model = task.model()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    safetensors.torch.save_file(model.state_dict(), folder / "model.safetensors", metadata)
    return folder


@pytest.fixture
def wines(tmp_path):
    names, rows = write_wines(tmp_path, ["other", "most"])
    rows[9][-2] = "Atlantis"
    return names, rows, written(tmp_path / "wines.csv", [names, *rows])


def released_probabilities(names, rows):
    """The first release's arithmetic, on the stored tensors and agreement, with none of today's code."""
    with safetensors.safe_open(RELEASED / "model.safetensors", "np") as file:
        weight, bias = file.get_tensor("0.weight"), file.get_tensor("0.bias")
        features = json.loads(file.metadata()[AGREEMENT_KEY])["features"]

    def encoded(feature, cell):
        if "categories" in feature:
            return [*(cell.lower() == it for it in feature["categories"]), cell == ""]
        return [0, 1] if cell == "" else [(cell - feature["mean"]) / feature["deviation"], 0]

    inputs = np.array([[x for it in features for x in encoded(it, row[names.index(it["name"])])] for row in rows])
    odds = np.exp(inputs @ weight.T + bias)
    return odds / odds.sum(axis=1, keepdims=True)


def test_a_released_model_predicts_scores_and_exports_as_it_was_stored(wines, tmp_path):
    names, rows, file = wines
    expected = released_probabilities(names, rows)
    done = command("predict", RELEASED, file)
    found = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [it["prediction"] for it in found] == ["abc"[it] for it in expected.argmax(axis=1)]
    chances = np.array([[float(it[f"probability of {label}"]) for label in "abc"] for it in found])
    assert chances == pytest.approx(expected, abs=1e-5)
    assert "région: 1 of 178 rows" in done.stderr and "atlantis" in done.stderr.lower()

    truth = np.array(["ABC".index(row[-1]) for row in rows])
    scored = as_json("evaluate", RELEASED / "model.safetensors", file)
    assert scored["rows"] == 178 and scored["metrics"]["accuracy"] == (expected.argmax(axis=1) == truth).mean() > 0.9
    assert scored["metrics"]["loss"] == pytest.approx(-np.log(expected[range(178), truth]).mean(), rel=1e-4)

    assert "(cell - mean) / deviation" in command("export", RELEASED, "--out", tmp_path / "wines.onnx").stdout
    answers = documented_onnx(tmp_path / "wines.onnx", names, rows)
    assert answers["probabilities"] == pytest.approx(expected, abs=1e-5)
    assert answers["label"].tolist() == expected.argmax(axis=1).tolist()
    assert json.loads((tmp_path / "wines.onnx.json").read_text())["labels"] == list("abc")
    assert str(ROOT).encode() not in (tmp_path / "wines.onnx").read_bytes()


def test_a_released_model_still_passes_over_empty_rows_in_python(wines):
    names, rows, file = wines
    task, model = apodotiko.load(RELEASED / "model.safetensors")
    found = task.predict_file(model, written(file, [names, *rows[:90], [""] * len(names), *rows[90:]]))
    assert found == ["abc"[it] for it in released_probabilities(names, rows).argmax(axis=1)]


VISIT_NAMES = ["Patient ID", "Seen", "Weight", "Share", "Ward", "Outcome"]
VISITS = [
    [f"{n:03}", date(2024, 1, 13) + timedelta(9 * n), 60.125 + n, n / 50, ("East", "West")[n % 2], "YNn"[n % 3]]
    for n in range(30)
]


@pytest.fixture
def visits(tmp_path):
    save(tmp_path / "site" / "visits.xlsx", {"Visits": [VISIT_NAMES, *VISITS]})
    config = {"target": "outcome", "map": {"Outcome": {"Y": "yes", "N": "no"}}}
    return published(tmp_path, "table", config, tmp_path / "site")


def chances_of_yes(*words):
    return [it["probability of yes"] for it in as_json("predict", *words)]


def test_a_workbook_its_formatted_export_and_onnx_give_the_same_answers(visits, tmp_path):
    expected = chances_of_yes(visits, tmp_path / "site" / "visits.xlsx")
    typed = [
        [key, f"{day:%d.%m.%Y}", f"{weight} kg".replace(".", ","), f"{share:.0%}", *rest]
        for key, day, weight, share, *rest in VISITS
    ]
    export = written(tmp_path / "export.csv", [VISIT_NAMES, *typed])
    assert chances_of_yes(visits, export, "--set", "decimal=,") == pytest.approx(expected, abs=1e-5)
    command("export", visits, "--out", tmp_path / "visits.onnx")
    answers = documented_onnx(tmp_path / "visits.onnx", VISIT_NAMES, VISITS)
    assert answers["probabilities"][:, 1] == pytest.approx(expected, abs=1e-5) and np.std(expected) > 0.01


def test_a_result_repeats_each_cell_as_it_was_and_runs_none(visits, tmp_path):
    rows = [[*row[:-1], note] for row, note in zip(VISITS[:4], ("=1+1", 2.5, "1e5", "<r>a</r>"), strict=True)]
    rows[2][2] = "n/a"
    names, rows = [*VISIT_NAMES[:-1], "Note"], [*rows[:2], [""] * 6, *rows[2:]]
    with xlsxwriter.Workbook(
        tmp_path / "new.xlsx", {"default_date_format": "d/m/yy", "strings_to_formulas": 0}
    ) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["New patients"], names, *rows[:-1], rows[-1][:-1]]):
            sheet.write_row(number, 0, row)
        sheet.write_rich_string(6, 5, "<", "r>a<", "/r>")
    for name in ("out.xlsx", "out.csv"):
        command("predict", visits, tmp_path / "new.xlsx", "--out", tmp_path / name)
    titles, *found = CalamineWorkbook.from_path(tmp_path / "out.xlsx").get_sheet_by_index(0).to_python()
    assert titles == [*names, "prediction", "probability of no", "probability of yes"]
    assert [row[:6] for row in found] == rows
    assert [row[6] in ("no", "yes") for row in found] == [True, True, False, True, True]
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("000,2024-01-13,60.125,0,East,'=1+1,")


def test_a_long_identifier_keeps_its_digits(visits, tmp_path):
    table = {name: [cell] for name, cell in zip(VISIT_NAMES, [2**60 + 1, *VISITS[0][1:]], strict=True)}
    pyarrow.parquet.write_table(pyarrow.table(table), tmp_path / "new.parquet")
    assert as_json("predict", visits, tmp_path / "new.parquet")[0]["Patient ID"] == str(2**60 + 1)


def paste_lines(*words):
    """Into the file that the command names as it stops."""
    with pytest.raises(InputError) as stop:
        command(*words)
    lines = str(stop.value).partition("\n")[2]
    place = Path(re.match("# Add to (.*):", lines)[1])
    place.write_text(lines)


def test_later_dates_get_a_warning(visits, tmp_path):
    assert command("predict", visits, tmp_path / "site" / "visits.xlsx").stderr == ""
    rows = [[key, day + timedelta(2000), *rest] for key, day, *rest in VISITS]
    (warning,) = command("predict", visits, written(tmp_path / "new.csv", [VISIT_NAMES, *rows])).stderr.splitlines()
    assert "seen: 30 of 30 values are far from the training's dates" in warning


@pytest.mark.parametrize(
    ("place", "typed", "meant"),
    [
        (2, lambda kg: kg / 0.45359237, float),
        (2, lambda kg: 999 if kg < 61 else kg, lambda kg: "" if kg < 61 else kg),
        (4, lambda ward: ward[0], str),
    ],
    ids=["pounds", "code", "spelling"],
)
def test_a_doubtful_file_gets_no_predictions_until_the_printed_lines_are_pasted(visits, tmp_path, place, typed, meant):
    new, clean = (
        written(tmp_path / name, [VISIT_NAMES, *([*it[:place], change(it[place]), *it[place + 1 :]] for it in VISITS)])
        for name, change in (("new.csv", typed), ("clean.csv", meant))
    )
    paste_lines("predict", visits, new)
    assert chances_of_yes(visits, new) == pytest.approx(chances_of_yes(visits, clean), abs=1e-4)


def test_labels_are_predicted_as_they_were_written(tmp_path):
    (tmp_path / "site").mkdir()
    file = written(tmp_path / "site/t.csv", [["x", "outcome"], *([n % 5, ("groß", "Benign")[n % 2]] for n in range(9))])
    found = as_json("predict", published(tmp_path, "table", {"target": "outcome"}, file.parent), file)
    assert list(found[0])[-2:] == ["probability of Benign", "probability of groß"]
    assert {it["prediction"] for it in found} <= {"Benign", "groß"}


def test_a_minus_is_predicted_as_a_minus(tmp_path):
    (tmp_path / "site").mkdir()
    file = written(tmp_path / "site/t.csv", [["x", "outcome"], *([n % 5, ("-", "++")[n % 2]] for n in range(9))])
    printed = command("predict", published(tmp_path, "table", {"target": "outcome"}, file.parent), file).stdout
    assert {it["prediction"] for it in csv.DictReader(io.StringIO(printed))} <= {"-", "++"}


def test_columns_that_share_a_name_are_both_repeated(visits, tmp_path):
    file = written(tmp_path / "new.csv", [[*VISIT_NAMES, "Note", "Note"], [*VISITS[3], "a", "b"]])
    assert {"a", "b"} <= set(as_json("predict", visits, file)[0].values())


def test_each_cure_is_one_that_the_command_has(visits, tmp_path):
    def scored(place, cell, *options):
        row = [*VISITS[0][:place], cell, *VISITS[0][place + 1 :]]
        return as_json("evaluate", visits, written(tmp_path / "new.csv", [VISIT_NAMES, row, VISITS[1]]), *options)

    for place, cell, cure, setting in (
        (5, "Ja", "map it with --set 'map=.*'", "map={outcome: {Ja: 'yes'}}"),
        (2, "heavy", "mend it, or leave it empty", None),
    ):
        with pytest.raises(InputError, match=f"line 2, column .*{cure}$"):
            scored(place, cell)
        assert not setting or scored(place, cell, "--set", setting)["rows"] == 2
    with pytest.raises(InputError, match="name: seen, format: dayFirst"):
        scored(1, "01/03/2024")
    assert scored(1, "01/03/2024", "--set", "dateOrder=dayFirst")["rows"] == 2


def test_a_regression_answers_in_the_targets_units(wines, tmp_path):
    names, rows, _ = wines
    model = published(tmp_path, "table", {"target": "proline"}, tmp_path / "most")
    rows[3][names.index("proline")] = ""
    file = written(tmp_path / "new.csv", [names, *rows])
    paste_lines("predict", model, file)  # Atlantis is none of the known regions.
    values = np.array([it["prediction"] for it in as_json("predict", model, file)])
    assert 300 < np.median(values) < 3000
    errors = [abs(value - truth) for value, row in zip(values, rows, strict=True) if (truth := row[-3]) != ""]
    done = command("evaluate", model, file, "-o", "json")
    assert json.loads(done.stdout)["metrics"]["mae"] == pytest.approx(np.mean(errors), rel=1e-4)
    assert "1 of 178 rows have no proline" in done.stderr
    command("export", model, "--out", tmp_path / "proline.onnx")
    assert documented_onnx(tmp_path / "proline.onnx", names, rows)["value"] == pytest.approx(values, rel=1e-4)


def test_photos_are_predicted_scored_and_exported(tmp_path):
    write_digit_photos(tmp_path, ["other", "photos"], count=20)
    photos, config = tmp_path / "photos", {"model": "test_resnet", "pretrained": False, "imageSize": 24}
    model = published(tmp_path, "images", config, photos)
    (photos / "notes.txt").write_text("Taken in May.")
    done = command("predict", model, photos, "-o", "json")
    found = json.loads(done.stdout)
    assert [it["file"] for it in found] == sorted(map(str, photos.rglob("*.png"))) and "notes.txt" in done.stderr
    assert as_json("predict", model, found[3]["file"])[0]["prediction"] == found[3]["prediction"]
    right = [it["prediction"] == it["file"].split("/")[-2].lower() for it in found]
    assert as_json("evaluate", model, photos)["metrics"]["accuracy"] == pytest.approx(np.mean(right))

    manual = as_json("export", model, "--out", tmp_path / "photos.onnx")
    cut = [ImageOps.fit(Image.open(it["file"]).convert("RGB"), (manual["side"],) * 2) for it in found]
    inputs = ((np.array(cut) / 255 - manual["mean"]) / manual["std"]).transpose(0, 3, 1, 2).astype(np.float32)
    (chances,) = onnxruntime.InferenceSession(tmp_path / "photos.onnx").run(["probabilities"], {"inputs": inputs})
    ours = np.array([[it[f"probability of {label}"] for label in manual["labels"]] for it in found])
    assert chances == pytest.approx(ours, abs=1e-4) and ours.std(axis=0).max() > 1e-3

    (photos / "Zero").rename(photos / "nine")
    with pytest.raises(InputError, match="does not know the class nine; it knows one, two, zero"):
        command("evaluate", model, photos)


def test_a_file_that_is_laid_out_differently_can_be_read(wines, tmp_path):
    names, rows, file = wines
    rows[0][-2] = "Москва"
    written(file, [names, rows[0]])
    other = tmp_path / "other.csv"
    other.write_bytes(file.read_text().encode("gb18030"))
    with pytest.raises(InputError, match="--set encoding=VALUE"):
        command("predict", RELEASED, other)
    assert as_json("predict", RELEASED, other, "--set", "encoding=gb18030") == as_json("predict", RELEASED, file)


def test_wrong_input_is_named_and_nothing_is_written(wines, tmp_path):
    names, rows, file = wines
    misspelt = written(tmp_path / "a.csv", [[it.replace("magnesium", "magnezium") for it in names], *rows])
    unlabelled = written(tmp_path / "b.csv", [names, [*rows[0][:-1], ""]])
    digits, out = published(tmp_path, "digits", {}), ("--out", tmp_path / "out.csv")
    onnx = ("--out", tmp_path / "out.onnx")
    for words, message in (
        (("predict", RELEASED, misspelt, *out), "has no column magnesium, which the model reads; .* magnezium"),
        (("predict", RELEASED, tmp_path / "none.csv", *out), "none.csv does not exist"),
        (("predict", RELEASED, file, "--out", file), "is the input"),
        (("predict", RELEASED, file, "--out", tmp_path / "out.txt"), "must end in .csv or .xlsx"),
        (("predict", RELEASED, file, "--set", "decimals=,"), "did you mean decimal"),
        (("predict", RELEASED, file, "--set", "decimal=x"), "--set.decimal"),
        (("predict", file, file), "is not a safetensors file"),
        (("predict", digits, file), "use apodotiko.load"),
        (("evaluate", RELEASED, unlabelled), "nothing to score"),
        (("export", digits, *onnx), "--input-shape: is needed"),
        (("export", digits, *onnx, "--input-shape", "3"), r"float32 samples of the shape \(3,\)"),
    ):
        with pytest.raises(InputError, match=message):
            command(*words)
    assert not list(tmp_path.glob("out*"))
    assert as_json("export", digits, *onnx, "--input-shape", "64")["outputs"] == ["outputs"]


def test_a_file_without_a_header_needs_no_target(tmp_path):
    (tmp_path / "site").mkdir()
    labelled = written(tmp_path / "site" / "visits.csv", VISITS)
    config = {"target": "outcome", "columns": VISIT_NAMES, "ignore": ["patient id"]}
    model = published(tmp_path, "table", config, tmp_path / "site")

    def chances(*words):
        return [it["probability of Y"] for it in as_json("predict", model, *words)]

    expected, new = chances(labelled), written(tmp_path / "new.csv", [row[:-1] for row in VISITS])
    assert chances(new) == expected and "which is taken to be outcome" in command("predict", model, new).stderr
    bare = written(tmp_path / "bare.csv", [row[1:-1] for row in VISITS])
    assert chances(bare, "--set", "columns=[seen, weight, share, ward]") == expected
    with pytest.raises(InputError, match="the row has 4 cells"):
        chances(bare)


def test_another_unit_than_the_trainings_stops_and_the_positive_label_is_named(tmp_path):
    def fees(name, unit):
        return written(
            tmp_path / name, [["fee", "outcome"], *([f"{unit}{n}", ("ill", "well")[n % 2]] for n in range(9))]
        )

    (tmp_path / "site").mkdir()
    same = fees("site/t.csv", "$")
    model = published(tmp_path, "table", {"target": "outcome"}, same.parent)
    with pytest.raises(InputError, match=r"column fee: is in £, and the training's is in \$"):
        command("evaluate", model, fees("new.csv", "£"))
    done = command("evaluate", model, same)
    assert done.stdout.endswith("recall and precision are for the label ill\n")
    assert command("predict", model, same).stderr == ""
