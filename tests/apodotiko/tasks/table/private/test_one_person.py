"""Whatever a coordinator asks, one person moves a survey by at most 2, and no other person's sample at all."""

import csv
import io
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from apodotiko.errors import InputError
from apodotiko.task import Client
from apodotiko.tasks.table.task import Table
from tests.support.noisy_surveys import changes, distance
from tests.support.sheets import save

_NAMES = ("a", "b", "visit date", "outcome")
_USUAL = (
    ["1", "2", "2"],
    ["1,234", "5,678", "1.234"],
    ["01/03/2024", "02/04/2023"],
    ["yes", "no"],
    ["70 kg", "71", ""],
    ["007", "7"],
)
_ODD = (
    *(
        "1,5",
        "2.5",
        "13/03/2024",
        "03/14/2024",
        "9999-12-31",
        "160 lb",
        "12%",
        "1e999",
        "-1e29",
        "inf",
        "?",
        "NA",
        "1999",
    ),
    *("total", "outcome", "a", 'say "x', "two\nlines,1,2,yes", "x" * 500, "Köln", "\0", "0389", "2024-03-14T10:00:00"),
)
_ENTRIES = (
    {},
    {"type": "number", "unit": "kg", "constraints": {"minimum": 0, "maximum": 2}},
    {"type": "number", "spellings": {"yes": "1e29", "2": "x"}, "missingValues": ["1"]},
    {"type": "number", "format": "%d%d"},
    {"type": "date", "format": "%d/%m/%y", "firstYear": 2900},
    {"type": "date", "format": "serial"},
    {"categories": ["1", "007", "yes", "no"], "realValues": ["?"]},
    {"spellings": {"2.5": "n" * 900, "1": "2"}},
)
_PROBES = (
    {},
    {"kind": "number", "knots": [-1e30, 0.0, 5e-324, 1.5, 1e30]},
    {"kind": "date", "knots": [19000.0, 19800.0]},
    {"kind": "text", "known": ["1", "1", "", "yes"]},
    {"kind": "text", "givesNames": True},
    {"known": ["2", "no"], "givesNames": True},
    {"kind": "number", "known": ["7"], "givesNames": True},
)
_FEATURES = (
    {"mean": 1.0, "deviation": 1e-300},
    {"mean": 0.0, "deviation": 100.0, "unit": "lb"},
    {"mean": 19800.0, "deviation": 30.0, "date": True},
    {"categories": ["1", "2", "yes", "007", "2024-03-14", "1.234"], "digits": True},
    {"categories": list(map(str, range(200)))},
)


def write(folder, rows, form):
    rows = [["id", *_NAMES], *rows]
    if form == "xlsx":
        save(
            folder / "t.xlsx", {"Rows": [[float(it) if it in ("1", "2", "2.5") else it for it in row] for row in rows]}
        )
    elif form == "parquet":
        folder.mkdir()
        pq.write_table(pa.table({it[0]: it[1:] for it in zip(*rows, strict=True)}), folder / "t.parquet")
    else:
        csv.writer(text := io.StringIO(), delimiter=form).writerows(rows)
        save(folder / "t.csv", text.getvalue().encode("cp1252"))


def samples(task, client):
    sides = {"train": task.train_data(client), "test": task.test_data(client)}
    return Counter(
        (side, x.numpy().tobytes(), float(y))
        for side, it in sides.items()
        for x, y in map(it.__getitem__, range(len(it)))
    )


@pytest.mark.parametrize("seed", range(60))
def test_one_person_changes_only_their_own_part(tmp_path, seed):
    draw = random.Random(seed)
    has_person, form = seed % 2, draw.choice([",", ",", ";", "xlsx", "parquet"])
    usual = [*(draw.choice(_USUAL) for _ in _NAMES[1:]), ["yes", "no"]]
    others = [
        [draw.choice(["", f"p{draw.randrange(9)}"]), *map(draw.choice, usual)] for _ in range(draw.choice([0, 30, 30]))
    ]

    def person():
        cells = [[*it * 4, *draw.sample(_ODD, 8)] for it in usual]
        return [["me", *map(draw.choice, cells)] for _ in range(draw.randint(1, 9) if has_person else 1)]

    fields = [{"name": name} | draw.choice(_ENTRIES) for name in _NAMES[:-1]]
    task = Table({"target": "outcome", "dictionary": {"fields": fields}, "testFraction": 0.5})
    task.is_private, task.agreement = (
        True,
        {
            "central": False,
            "target": {"name": "outcome", "labels": ["no", "yes"]},
            "features": [{"name": name} | draw.choice(_FEATURES) for name in _NAMES[:-1]],
            "split": {"seed": seed, "copies": draw.choice([1, 8])},
            "persons": ["a"],
        },
    )
    probes = {name: draw.choice(_PROBES) for name in draw.sample(_NAMES, draw.randint(1, 4))}
    question = {"probes": probes, "isFirst": draw.random() < 0.5, "targetShare": draw.choice([0.0, 0.5])}
    found = []
    for number, own in enumerate([[], person(), person()]):
        place = draw.choice([0, len(others) // 2, len(others)])
        write(folder := tmp_path / str(number), others[:place] + own + others[place:], form)
        client = Client(0, 1, folder, columns=_NAMES, person="id" if has_person else None)
        found.append((task.count_privately(client, question, True), samples(task, client), len(own)))
    (without, theirs, _), *with_one = found

    assert distance(with_one[0][0], with_one[1][0]) <= 2
    assert task.count_privately(client, question, False).shape == without.shape
    for counts, every, rows in with_one:
        assert 0 < distance(counts, without) <= 2**0.5 or not counts.totals.keys() - {"Persons"}
        named = [[it for it in group if abs(it) > 1e-9] for group in changes(counts, without)[1].values()]
        assert all(len(it) <= 1 and sum(it) <= 1 + 1e-9 for it in named)
        assert not theirs - every
        assert (every - theirs).total() <= rows


@pytest.mark.parametrize("line", [b'"3,yes', b"3", b"3,yes,more", b"\xff\x81,yes", b"age,outcome,x,y", b"Total,9"])
def test_a_broken_line_spoils_no_other(tmp_path, line):
    save(tmp_path / "t.csv", b"age,outcome\n" + line + b"\n" + '5,"Köln"\n6,no\n'.encode() * 5)
    client, question = (
        Client(0, 1, tmp_path, columns=("age", "outcome")),
        {"probes": {"outcome": {"kind": "text", "givesNames": True}}},
    )
    counts = Table({"target": "outcome"}).count_privately(client, question, True)
    assert {name: it for name, it in counts.names["outcome"].items() if name != "yes"} == pytest.approx(
        {"köln": 5, "no": 5}
    )


def test_a_rehearsal_reads_nothing(tmp_path):
    client = Client(0, 1, tmp_path / "absent", columns=_NAMES, person="id")
    counts = Table({"target": "outcome"}).count_privately(client, {"isFirst": True}, False)
    assert {key: any(it) for key, it in counts.totals.items()} == dict.fromkeys([*_NAMES, "Persons"], False)


def test_a_coordinator_cannot_make_a_column_the_person(tmp_path):
    task = Table({"target": "outcome", "dictionary": {"fields": [{"name": "a", "role": "person"}]}})
    with pytest.raises(InputError, match="this site does not take a for the person"):
        task.count_privately(Client(0, 1, tmp_path, columns=_NAMES), {}, False)


def test_a_stray_quote_that_another_closes_swallows_nobody_between(tmp_path):
    def counted(*lines):
        (tmp_path / "rows.csv").write_text("\n".join(["a,b,outcome", *lines]))
        client = Client(0, 1, tmp_path, "site", True, ("a", "b", "outcome"), None)
        return Table({"target": "outcome"}).count_privately(client, {"isFirst": True}, True)

    others = [*["1,tall,yes"] * 20, "2,5'11\",no"]
    assert distance(counted('3,"tall,no', *others), counted(*others)) <= 2
    assert distance(counted('3,"a note\nof, three\nlines",no', *others), counted(*others)) > 1
