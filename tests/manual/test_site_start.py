"""docs/site-start.md, word for word, but for the installation and the port."""

import os
import shlex
import subprocess
from contextlib import contextmanager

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


def test_a_site_goes_from_nothing_to_a_spent_budget(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (port,), folder, log = free_ports(1), tmp_path / "runs" / "site-trial", tmp_path / "run.log"
    _, preparation, *steps = blocks("sh", "site-start.md")
    commands = "".join(steps).replace(":8443", f":{port}").splitlines()
    invite, run, join, first_check, second_check, agent, status, *readings = commands
    training, policy = blocks("yaml", "site-start.md")

    def typed(command, code=0):
        return apodotiko(*arguments(command), cwd=folder, code=code).stdout

    shell(preparation, tmp_path, os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"})
    (folder / "trial.yaml").write_text(training)
    typed(invite)
    with terminal(run, folder, log) as coordinator:
        until(lambda: "listening" in log.read_text(), log.read_text)
        typed(join)
        assert typed(first_check, code=1).count("failed") == 2
        (folder / "site" / "policy.yaml").write_text(policy)
        findings = typed(second_check)
        assert "holds 69 more updates" in findings and findings.count("warning") == 2
        with terminal(agent, folder, tmp_path / "agent.log"):
            assert coordinator.wait(240) == 0, log.read_text()
    assert all(it in log.read_text() for it in ("site north: connected", "Succeeded: 3 rounds are done", "drown"))
    assert "With 1 update in a fold" in log.read_text()
    assert (folder / "trained" / "model.safetensors").exists()

    assert "north" in typed(status, code=1)
    entries, verified, budget = map(typed, readings)
    assert all(it in entries for it in (" asked ", " sent ", " replied ", '"samples": 1000'))
    assert "intact" in verified and budget.startswith(*blocks("text", "site-start.md"))
