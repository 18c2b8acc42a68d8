"""Tables as people really save them."""

import json
import re

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko import Client
from apodotiko.errors import InputError
from apodotiko.tasks.table.task import Table

CLEAN = """\
age,dose,city,outcome
30,1.5,Köln,yes
40,1250.25,Köln,no
50,,Köln,yes
NA,0.125,Bonn,no
60,2,Bonn,
70,3,Bonn,no
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "semicolons and decimal commas": EUROPEAN.replace("1250", "1.250"),
    "excel's hint": f"sep=;\n{EUROPEAN}",
    "tabs": CLEAN.replace(",", "\t"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "padding": CLEAN.replace("Köln", "Köln\0", 1),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "order": "\n".join(",".join(reversed(line.split(","))) for line in CLEAN.splitlines()),
    "title and empty rows": "Patients, outcome\n,,,\n\n" + CLEAN.replace("\n", "\r\n\r\n,,,\r\n"),
    "index column": "".join(f"{number or ''},{line},\n" for number, line in enumerate(CLEAN.splitlines())),
    "some rows padded": CLEAN.replace("yes\n", "yes,,\n"),
    "a space before each quote": "".join(f'"{line}"\n'.replace(",", '", "') for line in CLEAN.splitlines()),
    "a mark before a quote": CLEAN.replace("age", '\ufeff"age"'),
    "no last line end": CLEAN.rstrip(),
    "joined files": CLEAN.replace("50,", "age,dose,city,outcome\n50,"),
}


def agreed(folder, *tables, **config):
    """The task after its survey, and the first client's samples."""
    task, clients = Table({"target": "Outcome", "testFraction": 0} | config), []
    task.data_dir = folder
    for index, content in enumerate(tables):
        clients.append(Client(index, len(tables), folder / f"c{index}", f"c{index}"))
        clients[-1].data_dir.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pyarrow.parquet.write_table(pyarrow.table(content), clients[-1].data_dir / "t.parquet")
        else:
            (clients[-1].data_dir / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    task.surveys = json.dumps({it.name: task.survey(it) for it in clients})
    task.agreement = task.agree(json.loads(task.surveys))
    return task, sorted((features.tolist(), target.item()) for features, target in task.train_data(clients[0]))


def test_the_clean_result(tmp_path):
    task, samples = agreed(tmp_path, CLEAN)
    assert task.agreement["target"] == {"name": "outcome", "labels": ["no", "yes"]}
    assert task.agreement["features"][:2] == [
        {"name": "age", "mean": 50, "deviation": 200**0.5},
        {"name": "city", "categories": ["bonn", "köln"]},
    ]
    assert task.agreement["features"][2]["mean"] == pytest.approx(1256.875 / 5)
    assert task.agreement["missing"] == {"age": 1, "city": 0, "dose": 1, "outcome": 1}
    assert task.agreement["warnings"][0].startswith("missing values: age 1, dose 1, outcome 1")
    assert len(samples) == 5 and ([0, 0, 0, 1, 0, 0, 1], 1) in samples


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_result(tmp_path, name):
    (clean, expected), (task, samples) = agreed(tmp_path / "clean", CLEAN), agreed(tmp_path / "other", VARIANTS[name])
    assert (task.agreement["features"], samples) == (clean.agreement["features"], expected)
    assert any("Windows-1252" in it for it in task.agreement["warnings"]) == (name == "cp1252")


def test_parquet_gives_the_clean_result(tmp_path):
    columns = {"Age": [30, 40, 50, None, 60, 70], "dose": [1.5, 1250.25, float("nan"), 0.125, 2, 3]}
    columns |= {"city": ["Köln"] * 3 + ["Bonn"] * 3, "outcome": ["yes", "no", "yes", "no", None, "no"]}
    assert agreed(tmp_path / "parquet", columns)[1] == agreed(tmp_path / "clean", CLEAN)[1]


def test_scaling_is_that_of_all_rows_together_and_rare_values_stay_at_home(tmp_path):
    second = "age,dose,city,outcome\n" + "".join(
        f"{age},1,{city},maybe\n" for age, city in ((11, "Ulm"), (12, "Ulm"), (13, "Ulm"), (84, "Secret"))
    )
    task, _ = agreed(tmp_path, CLEAN, second, "age,dose,city,outcome\n777,1,Lonely,no\n")
    age, city, _ = task.agreement["features"]
    assert (age["mean"], age["deviation"]) == pytest.approx((370 / 9, (20_990 / 9 - (370 / 9) ** 2) ** 0.5))
    assert (city["categories"], task.agreement["target"]["labels"]) == (["bonn", "köln", "ulm"], ["maybe", "no", "yes"])
    assert not re.search(r"secret|lonely|\b777\b", task.surveys)


@pytest.mark.parametrize(
    ("values", "config", "labels"),
    [
        ("0 1 1.0 10 0 2 2 10", {}, ["0", "1", "2", "10"]),
        ("0.5 1 1 1 1 1", {}, None),
        ("0 1 0 1", {"kind": "regression"}, None),
    ],
)
def test_the_target_decides_between_classification_and_regression(tmp_path, values, config, labels):
    task, _ = agreed(tmp_path, "x,outcome\n" + "".join(f"{n},{it}\n" for n, it in enumerate(values.split())), **config)
    assert task.agreement["target"].get("labels") == labels


AMBIGUOUS = "dose;outcome\n1;a\n1,250;b\n3;a\n"
CYRILLIC = CLEAN.replace("Köln", "Москва").encode("cp1251")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([AMBIGUOUS], "t.csv: line 3, column dose: 1,250 can be 1250 or 1.25; set spec.task.config.decimal"),
        ([CLEAN.encode("cp850").replace(b"Bonn", b"M\x81nster")], "t.csv: line 2: is not UTF-8; save it so, or name"),
        ([CLEAN.replace("40,", "forty,")], "t.csv: line 3, column age: 'forty' is not a number"),
        ([CLEAN.replace("1.5", "1,5")], "t.csv: line 2, column 5: the row has 5 cells, and the header 4"),
        ([CLEAN + "80,6\n"], "t.csv: line 8, column city: the row has 2 cells"),
        ([CLEAN.replace("yes", '"yes', 1)], "t.csv: line 2: a quote opens here and does not close"),
        ([CLEAN.replace("dose", "AGE")], "t.csv: line 1, column age: two columns have this name"),
        ([CLEAN.replace("outcome", "outcomes")], "t.csv: has no column outcome; did you mean outcomes?"),
        ([CLEAN.encode("utf-16-le")], "is not UTF-8; save it so"),
        ([CLEAN.replace("yes", '"yes', 1) + "80,6,Bonn,no\n" * 200_000], "t.csv: line 2: a quote opens here"),
        ([CLEAN.replace("Köln", '"Köln\nSüd"') + "80,6\n"], "t.csv: line 11, column city: the row has 2 cells"),
        ([CYRILLIC], "t.csv: line 2: is not UTF-8; name its code page"),
        ([CLEAN.encode() + b"\xa0"], "t.csv: line 8: is not UTF-8 though other lines are"),
        ([CLEAN.replace("Köln", "Győr").encode() + b"1,1,K\xf6ln,no"], "line 8: is not UTF-8 though other lines are"),
        ([""], "t.csv: is empty"),
        ([CLEAN, CLEAN.replace("dose", "mg")], "c1 has no column dose, which c0 has"),
        ([CLEAN, CLEAN.replace("Köln", "1").replace("Bonn", "2")], "column city: holds numbers at c1"),
    ],
    ids=range(17),
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        agreed(tmp_path, *tables)


def test_an_option_settles_what_is_ambiguous(tmp_path):
    agreements = [agreed(tmp_path, AMBIGUOUS, decimal=it, minCount=1)[0].agreement for it in ",."]
    assert [it["features"][0]["mean"] for it in agreements] == [1.75, 418]
    assert agreed(tmp_path, CYRILLIC, encoding="cp1251")[0].agreement["features"][1]["categories"] == ["bonn", "москва"]


def test_a_code_page_may_be_named_with_a_space(tmp_path):
    task, _ = agreed(tmp_path, CYRILLIC, encoding="Windows 1251")
    assert task.agreement["features"][1]["categories"] == ["bonn", "москва"]


def test_the_option_encoding_leaves_the_unicode_files_of_other_clients_alone(tmp_path):
    task, _ = agreed(tmp_path, CYRILLIC, CLEAN, CLEAN.encode("utf-16"), encoding="Windows-1251")
    assert task.agreement["features"][1]["categories"] == ["bonn", "köln", "москва"]


def test_the_option_encoding_names_utf_16_without_its_mark(tmp_path):
    task, _ = agreed(tmp_path, CLEAN.replace("Köln", "Kiel").encode("utf-16-le"), encoding="utf-16-le")
    assert task.agreement["features"][1]["categories"] == ["bonn", "kiel"]


def test_a_code_page_that_is_guessed_is_named(tmp_path):
    assert (
        "read as Windows-1252; if that is wrong, name its"
        in agreed(tmp_path, CLEAN.encode("cp1252"))[0].agreement["warnings"][-1]
    )


def test_a_category_that_depends_on_the_code_page_is_not_guessed(tmp_path):
    table = CLEAN.replace("Köln", "Győr").encode("cp1250")
    with pytest.raises(InputError, match=r"line 2, column city: is not UTF-8, and reads 'Gyõr'.*encoding to cp1252"):
        agreed(tmp_path, table)
    assert agreed(tmp_path, table, encoding="cp1250")[0].agreement["features"][1]["categories"] == ["bonn", "győr"]


def test_a_code_page_is_guessed_where_it_changes_no_category(tmp_path):
    assert agreed(tmp_path, CLEAN.replace("Köln", "Genève").encode("cp1252"), ignore=["city"])[1]


def test_a_code_page_that_is_guessed_is_named_when_it_hides_the_target(tmp_path):
    with pytest.raises(InputError, match=r"has no column léčba.*name its code page"):
        agreed(tmp_path, CLEAN.replace("outcome", "léčba").encode("cp1250"), target="léčba")


def test_a_code_page_that_is_guessed_cannot_undo_ignore(tmp_path):
    with pytest.raises(InputError, match="seems to have no column město; name its code page"):
        agreed(tmp_path, CLEAN.replace("city", "město").encode("cp1250"), ignore=["město"])


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text(',;"\n\r\t\0 .-e19é', max_size=8))
def test_a_fuzzed_table_gives_finite_samples_or_a_message(tmp_path_factory, start, length, junk):
    try:
        _, samples = agreed(tmp_path_factory.getbasetemp() / "fuzz", CLEAN[:start] + junk + CLEAN[start + length :])
    except InputError as error:
        assert str(error)
    else:
        assert json.dumps(samples, allow_nan=False)


def test_mapped_labels_count_towards_their_class(tmp_path):
    table = "x,outcome\n" + "".join(f"{n % 3},{'N' if n else 'Y'}\n" for n in range(20))
    task, _ = agreed(tmp_path, table, map={"outcome": {"N": "no", "Y": "yes"}})
    assert task.agreement["model"]["shares"] == [0.95, 0.05]


def test_predicting_in_python_stops_at_unknown_categories(tmp_path):
    task, _ = agreed(tmp_path, CLEAN)
    (tmp_path / "new.csv").write_text(CLEAN.replace("Bonn", "BN"))
    with pytest.raises(InputError, match=r"column city: 3 of 6 rows have a category .* \(bn\)"):
        task.predict_file(task.model(), tmp_path / "new.csv")
