"""Runs the installed command as a user would."""

import json
import subprocess

import yaml

from tests.support.processes import BIN


def apodotiko(*arguments, code=0, **options):
    done = subprocess.run(
        [BIN / "apodotiko", *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def saved(folder, *resources, name="training.yaml"):
    (folder / name).write_text(yaml.safe_dump_all(resources))
    return folder / name


def train(verb, folder, resource, *options, out="out", code=0):
    """Gives the summary. One worker starts in half the time of two."""
    options = options if "--workers" in options else ("--workers", 1, *options)
    apodotiko(verb, saved(folder, resource), "--out", folder / out, *options, code=code)
    return json.loads((folder / out / "summary.json").read_text())
