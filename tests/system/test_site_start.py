"""docs/site-start.md, word for word, but for the installation and the port."""

import os
import shlex
import subprocess
from contextlib import contextmanager

from apodotiko.store.folder import FolderStore
from apodotiko_tools.description.surveys import stored_surveys
from tests.support.command import apodotiko
from tests.support.manual import blocks
from tests.support.processes import BIN, ROOT, free_ports, until
from tests.support.projects import shell


@contextmanager
def terminal(command, folder, log):
    with log.open("w") as output:
        process = subprocess.Popen([BIN / "apodotiko", *arguments(command)], cwd=folder, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def arguments(command):
    program, *words = shlex.split(command)
    assert program == "apodotiko"
    return words


def test_a_site_goes_from_nothing_to_a_spent_budget_and_an_approved_study(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (port,), folder, log = free_ports(1), tmp_path / "runs" / "site-trial", tmp_path / "run.log"
    _, preparation, *steps = blocks("sh", "site-start.md")
    commands = "".join(steps).replace(":8443", f":{port}").splitlines()
    invite, join, agent, private, budget, edit, exact, requests, approve, entries, verify, status = commands

    def typed(command, code=0):
        return apodotiko(*arguments(command), cwd=folder, code=code).stdout

    shell(preparation, tmp_path, os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"})
    (folder / "private.yaml").write_text(*blocks("yaml", "site-start.md"))
    typed(invite)
    joined = typed(join)
    assert all(it in joined for it in ("will join", '"mean radius"', 'person:  "patient id"', "epsilon 8"))
    policy = (folder / "site" / "policy.yaml").read_text()
    with terminal(agent, folder, tmp_path / "agent.log"):
        with terminal(private, folder, log) as coordinator:
            assert coordinator.wait(240) == 0, log.read_text()
        assert all(it in log.read_text() for it in ("site north: connected", "Succeeded: 10 rounds are done"))
        assert typed(budget).startswith(*blocks("text", "site-start.md"))

        shell(edit, folder, os.environ)
        with terminal(exact, folder, log) as coordinator:
            until(lambda: "site north: awaits approval" in log.read_text(), log.read_text)
            store = FolderStore(folder / "exact" / "store")
            until(lambda: stored_surveys(store).silent["north"].startswith("awaits approval"), "describe to say so")
            typed(approve.replace("ID", typed(requests).split()[1]))
            assert coordinator.wait(240) == 0, log.read_text()
        assert all(it in typed(entries) for it in (" asked ", " sent ", " replied "))
        assert "intact" in typed(verify)
        assert "not connected" in typed(status, code=1)
    assert (folder / "site" / "policy.yaml").read_text() == policy
