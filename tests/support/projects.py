"""Installs projects without a network, and without touching the environment that runs the tests."""

import os
import site
import subprocess
import sys
import venv
from pathlib import Path

# To pip, "0" here means that build isolation is off.
OFFLINE_PIP = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}


def install_plugin(project, folder, monkeypatch):
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, project]
    subprocess.run(command, env=os.environ | OFFLINE_PIP, check=True, capture_output=True)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    monkeypatch.syspath_prepend(folder)


def new_environment(folder, without=()):
    """Has the tests' third-party packages but no Apodotiko. Gives the variables that activate it."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for entry in Path(site.getsitepackages()[0]).iterdir():
        if "apodotiko" not in entry.name and not entry.name.startswith(tuple(without)):
            (packages / entry.name).symlink_to(entry)
    for tool in ("pip", "pytest"):
        (folder / "bin" / tool).write_text(f'#!/bin/sh\nexec "{folder}/bin/python" -m {tool} "$@"\n')
        (folder / "bin" / tool).chmod(0o755)
    return os.environ | OFFLINE_PIP | {"PATH": f"{folder}/bin:{os.environ['PATH']}", "PYTHONPATH": ""}


def shell(script, folder, environment, code=0):
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done
