"""A table that does not fit the policy is found before anything is charged."""

import sys
from types import SimpleNamespace

import pytest

from apodotiko.errors import InputError
from apodotiko_client.site import readiness
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.ledger import Spending, ledger_entries
from tests.support.hostile import COLUMNS, private, site, write_policy
from tests.support.sheets import save

pytestmark = pytest.mark.usefixtures("near_trainers")
_ROW = "50,ulm,yes,quill\n"


def started(root, content, name="t.csv", **task):
    save(root / "data" / name, content)
    with open_agent(write_policy(root / "site", tasks=[{"name": "table", "columns": COLUMNS} | task])) as agent:
        return agent


@pytest.mark.parametrize(
    ("content", "name", "person", "cause"),
    [
        (f"age,town,outcome,note\n{_ROW}", "t.csv", None, "has no column city"),
        (f"age,city,outcome,note\n{_ROW}", "t.csv", "patient", "has no column patient"),
        (_ROW, "t.csv", None, "has no column age"),
        (_ROW, "t.parquet", None, "t.parquet"),
    ],
)
def test_the_agent_does_not_start_and_prints_no_cell(tmp_path, content, name, person, cause):
    with pytest.raises(InputError, match=cause) as raised:
        started(tmp_path, content, name, **({"person": person} if person else {}))
    assert "quill" not in str(raised.value)


def test_a_file_without_a_header_is_read_as_the_policy_fixes(tmp_path):
    assert started(tmp_path, _ROW, options={"columns": {"oneOf": [COLUMNS]}})


def test_an_agent_without_arrow_has_another_process_look(tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "sys", SimpleNamespace(modules={}, executable=sys.executable))
    monkeypatch.setattr(readiness, "_fault", None)
    with pytest.raises(InputError, match="has no column city"):
        started(tmp_path, f"age,town,outcome,note\n{_ROW}")


def test_a_column_that_is_renamed_later_is_declined_at_no_cost_until_it_is_back(tmp_path, store):
    with site(tmp_path, store) as agent:
        (table,) = (tmp_path / "data").glob("*.csv")
        table.write_text((text := table.read_text()).replace("city", "borough"))
        reply = store.ask(agent, **private())
        assert (reply.refusal, reply.message.partition(":")[0]) == ("declined", "policy.tasks[table].columns")
        assert not Spending.of(ledger_entries(SiteFolder(tmp_path / "site"))).releases
        table.write_text(f'{text}\n"a broken row')
        assert store.ask(agent, **private()).refusal is None
