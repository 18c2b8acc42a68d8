"""What noisy surveys find of tables as people save them."""

import random
from dataclasses import replace
from datetime import date, timedelta

import pyreadstat
import pytest
import torch

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.private.tables import own_tables
from apodotiko.tasks.table.site_columns import offered_columns
from apodotiko.tasks.table.task import Table
from tests.support.noisy_surveys import privately_agreed
from tests.support.sheets import csv_of, save

_ROWS = 400
_RANGE = {"name": "age", "constraints": {"minimum": 0, "maximum": 120}}
_LABELS = {"name": "outcome", "categories": ["Yes", "No"]}


def clients(root, separator=",", count=2, is_site=True, **makers):
    """Each maker gets a random generator and the row's number."""
    draw, found = random.Random(1), []
    makers.setdefault("age", lambda it, _: round(it.gauss(55, 10)))
    for index in range(count):
        columns = {name: [make(draw, row) for row in range(_ROWS)] for name, make in makers.items()}
        save(root / f"c{index}" / "t.csv", csv_of(separator, **columns))
        listed = tuple(dict.fromkeys([*columns, "outcome"])) if is_site else None
        found.append(Client(index, count, root / f"c{index}", f"c{index}", columns=listed))
    return found


def agreed(fleet, *fields, **config):
    task = Table({"target": "outcome", "testFraction": 0, "dictionary": {"fields": list(fields)}} | config)
    task.data_dir = fleet[0].data_dir.parent
    task.shares = privately_agreed(task, fleet)
    task.features = {it["name"]: it for it in task.agreement["features"]}
    return task


@pytest.fixture(scope="module")
def undeclared(tmp_path_factory):
    fleet = clients(
        tmp_path_factory.mktemp("undeclared"),
        ";",
        year=lambda it, _: it.randint(2012, 2022),
        seen=lambda it, _: f"{date(2021, 1, 1) + timedelta(it.randrange(700)):%d.%m.%Y}",
        stage=lambda it, _: it.randint(1, 4),
        paid=lambda it, _: f"{it.lognormvariate(7, 1):.2f}".replace(".", ","),
        change=lambda it, _: it.choice([f"{it.gauss(0, 0.02):.4f}"] * 9 + ["k.A."]),
        smokes=lambda it, _: int(it.random() < 0.1),
        town=lambda it, row: it.choice(["Köln", "Bonn"]) if row else "Hamlet",
        note=lambda it, row: f"remark {it.random()}",
    )
    return agreed(fleet), fleet


@pytest.mark.parametrize("name", ["age", "year", "seen", "stage", "paid", "change", "smokes"])
def test_an_undeclared_number_comes_out_centred_and_of_a_usable_size(undeclared, name):
    task, fleet = undeclared
    place = sum(len(it.get("categories", [0])) + 1 for other, it in task.features.items() if other < name)
    values = task.train_data(fleet[0]).tensors[0][:, place].clamp(-3, 3)
    assert abs(values.mean()) < 0.5
    assert 0.4 < values.std() < 1.6


def test_only_common_categories_are_named(undeclared):
    task, _ = undeclared
    assert task.features["town"]["categories"] == ["bonn", "köln"]
    assert "note" not in task.features
    assert "stand out from the noise: note; to use one, add {name: note" in task.agreement["warnings"][-2]


def test_two_surveys_take_a_quarter_with_nothing_declared(undeclared):
    assert sum(undeclared[0].shares) == pytest.approx(0.25)


def test_the_published_model_is_linear_and_reads_a_file_as_the_training_did(undeclared):
    task, fleet = undeclared
    loaded = Table(task.published(task.config)[0])
    loaded.agreement = task.published(task.config)[1]
    assert list(loaded.model().state_dict()) == ["linear.weight", "linear.bias"]
    reader = loaded.reader({})
    (inputs,) = reader.batches(reader.sheet(fleet[0].data_dir / "t.csv"), print)
    torch.testing.assert_close(inputs, task.train_data(fleet[0]).tensors[0], atol=1e-4, rtol=1e-4)


def test_one_survey_does_where_all_is_declared(tmp_path):
    task = agreed(clients(tmp_path), _RANGE, _LABELS, hidden=[4])
    assert task.shares == [0.1]
    assert task.features["age"]["mean"] == pytest.approx(55, abs=2)
    assert task.agreement["target"]["written"] == ["No", "Yes"]
    assert task.model().deep is not None


def test_a_generous_range_is_narrowed(tmp_path):
    task = agreed(clients(tmp_path), _RANGE | {"constraints": {"minimum": 0, "maximum": 1000}}, _LABELS)
    assert task.features["age"]["deviation"] < 20


@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda it, _: it.choice([2, 10]), {"labels": ["2", "10"]}),
        (lambda it, _: it.choice(["ill", "well"]), {"labels": ["ill", "well"]}),
        (lambda it, _: it.randint(0, 60), {"mean": pytest.approx(30, abs=3), "deviation": pytest.approx(18, abs=3)}),
    ],
)
def test_the_target_is_labels_or_a_number(tmp_path, make, target):
    assert agreed(clients(tmp_path, outcome=make)).agreement["target"] == {"name": "outcome"} | target


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda it, row: "well" if row > 5 else "ill", "fewer than two labels stand out"),
        (
            lambda it, row: ("ill", "well", f"rare {row}")[row % 3],
            r"about 2\d\d persons have a label other than ill, well",
        ),
    ],
)
def test_missing_labels_stop_it_with_the_lines_that_settle_them(tmp_path, make, why):
    with pytest.raises(InputError, match=why + r".*\{fields: \[\{name: outcome, categories: \["):
        agreed(clients(tmp_path, outcome=make))


def test_a_client_without_rows_is_named_and_none_at_all_stop_it(tmp_path):
    fleet = clients(tmp_path)
    save(fleet[1].data_dir / "t.csv", "age,outcome\n")
    assert agreed(fleet).agreement["warnings"][0].startswith("c1 seems to have no rows")
    with pytest.raises(InputError, match=r"no client seems to have rows.*errors\.log"):
        agreed([replace(fleet[1], name="south")])


def test_dates_in_doubt_stop_the_training_until_their_order_is_given(tmp_path):
    fleet = clients(tmp_path, seen=lambda it, _: f"{it.randint(1, 28)}/{it.randint(1, 12)}/2020")
    with pytest.raises(InputError, match=r"at c0, c1, cells such as 1,234 or 01/03/2024 have two readings; set"):
        agreed(fleet)
    assert not [it for it in agreed(fleet, dateOrder="dayFirst").agreement["warnings"] if "two readings" in it]


def test_a_sites_own_dictionary_renames_converts_and_marks_as_missing(tmp_path):
    fleet = clients(tmp_path)
    task = agreed(fleet, _RANGE, _LABELS)
    task.features["age"] |= {"mean": 0, "deviation": 1}
    save(fleet[0].data_dir / "t.csv", "Export\n\nMonate;outcome\n30,0;J\n999;no\n99999;no\n12;perhaps\n")
    own = "{name: age, column: monate, factor: 0.1, missingValues: [999]}, {name: outcome, spellings: {J: 'yes'}}"
    save(fleet[0].data_dir / "dictionary.yaml", f"fields: [{own}]")
    inputs, labels = task.train_data(fleet[0]).tensors
    assert (inputs.tolist(), labels.tolist()) == ([[3, 0], [0, 1], [100, 0]], [1, 0, 0])


def test_a_label_in_spss_is_read_whatever_other_rows_hold(tmp_path):
    frame = pytest.importorskip("pandas").DataFrame({"outcome": [1, 5, 5, 7]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels={"outcome": {1: "ill", 5: "well"}})
    question = {"probes": {"outcome": {"kind": "text", "givesNames": True}}}
    counts = Table({"target": "outcome"}).count_privately(Client(0, 1, tmp_path, columns=("outcome",)), question, True)
    assert counts.names["outcome"] == pytest.approx({"ill": 1, "well": 2, "7": 1})


def test_without_a_site_a_repeating_identifier_is_the_person(tmp_path):
    fleet = clients(tmp_path, is_site=False, patient_id=lambda _, row: f"P{row // 2:03}")
    task = agreed(fleet)
    assert list(task.features) == ["age"]
    assert len(set(task.train_data(fleet[0]).persons.tolist())) == _ROWS // 2


def test_one_persons_rows_change_neither_the_person_nor_the_columns(tmp_path):
    """A title settles the doctor's id, though one value more would tip what its cells look like."""
    found = []
    for doctors in (40, 41):
        doctor = {"doctor_id": lambda _, row, doctors=doctors: 41 if doctors == 41 and not row else row % 40 + 1}
        fleet = clients(tmp_path / str(doctors), is_site=False, patient_id=lambda _, row: row // 2, **doctor)
        tables = own_tables(fleet[0], TableOptions(target="outcome"))
        found.append((tables.columns, tables.person))
    assert found == [(["age", "outcome"], "patient_id")] * 2


@pytest.mark.parametrize(
    ("name", "make", "role"),
    [("subject", lambda _, row: f"S{row // 2:03}", "person"), ("serial", lambda _, row: row, "identifier")],
)
def test_an_identifier_that_only_its_cells_show_stops_it_with_the_line_to_paste(tmp_path, name, make, role):
    fleet = clients(tmp_path, is_site=False, **{name: make})
    with pytest.raises(InputError, match=f"{{name: {name}, role: {role}}}"):
        agreed(fleet)
    task = agreed(fleet, {"name": name, "role": role})
    assert list(task.features) == ["age"]
    assert hasattr(task.train_data(fleet[0]), "persons") == (role == "person")


def test_file_numbers_under_any_title_are_not_taken_for_a_measurement(tmp_path):
    own = {"age": lambda _, row: 20 + row // 4 % 60, "sex": lambda _, row: "fm"[row // 4 % 7 % 2]}
    fleet = clients(tmp_path, is_site=False, akte=lambda _, row: 700 + row // 4 * 911, **own)
    with pytest.raises(InputError, match=r"\{name: akte, role: person\}"):
        agreed(fleet)
    assert offered_columns(fleet[0].data_dir) == (["age", "sex", "outcome"], "akte")


def test_it_says_where_each_row_counts_as_a_person(tmp_path):
    first, second = clients(tmp_path, code=lambda _, row: f"P{row // 2}")
    warnings = agreed([replace(first, person="code"), second]).agreement["warnings"]
    assert warnings[-1].startswith("at c1 each row counts as a person")


def test_two_clients_that_read_the_same_files_stop_it(tmp_path):
    first, second = clients(tmp_path, is_site=False)
    with pytest.raises(InputError, match="c0 and c1 read the same files"):
        agreed([first, replace(second, data_dir=first.data_dir)])


def test_a_site_does_not_say_where_its_data_lies(tmp_path):
    assert Table({"target": "outcome"}).count_privately(clients(tmp_path)[0], {}, True).origin == {}


def test_only_the_spellings_that_prediction_needs_are_published(tmp_path):
    fleet = clients(tmp_path, habit=lambda it, _: it.choice(["never smoked", "smoker"]))
    mapping = {
        "habit": {"never smoked": "never", "Quill": "pipe"},
        "outcome": {"yes, mrs quill phoned": "yes", "krank": "yes"},
    }
    task = agreed(fleet, {"name": "age", "missingValues": ["ask Dr Who", "verweigert"]}, map=mapping)
    config = task.published(task.config)[0]
    assert config["map"] == {"habit": {"never smoked": "never"}, "outcome": {"krank": "yes"}}
    assert config["dictionary"] == {"fields": [{"name": "age", "missingValues": [{"value": "verweigert"}]}]}


def test_data_that_no_client_would_read_stops_it(tmp_path):
    with pytest.raises(InputError, match="no client would read c2"):
        agreed([replace(it, count=2) for it in clients(tmp_path, count=3, is_site=False)[:2]])


@pytest.mark.parametrize(
    ("content", "config"),
    [
        ("age\toutcome\r\n50\tшипы\r\n".encode("utf-16"), {}),
        ("age,outcome\n50,шипы\n".encode("utf-16-le"), {"encoding": "utf-16-le"}),
        ("age;outcome;\n50;шипы;\nGesamt;1;\n".encode("cp1251"), {"encoding": "cp1251"}),
        ('50; "шипы"\n'.encode("utf-8-sig"), {"columns": ["age", "outcome"]}),
    ],
    ids=["marked", "unmarked", "code page", "no header"],
)
def test_a_site_reads_files_as_they_are_saved(tmp_path, content, config):
    save(tmp_path / "t.csv", content)
    client, question = (
        Client(0, 1, tmp_path, columns=("age", "outcome")),
        {"probes": {"outcome": {"kind": "text", "givesNames": True}}},
    )
    assert list(Table({"target": "outcome"} | config).count_privately(client, question, True).names["outcome"]) == [
        "шипы"
    ]


def test_without_a_site_a_fault_of_the_file_stops_it(tmp_path):
    fleet = clients(tmp_path, is_site=False)
    save(fleet[0].data_dir / "t.csv", "age,outcome\n50,yes\n51\n52,no\n53,no\n")
    with pytest.raises(InputError, match="line 3, column outcome: the row has 1 cells"):
        agreed(fleet)
