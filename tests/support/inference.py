"""The commands that use a model, and the manual's code for ONNX."""

import json

import onnxruntime
from typer.testing import CliRunner

from apodotiko_tools.cli import app
from tests.support.manual import blocks

onnxruntime.disable_telemetry_events()


def command(*words):
    """In this process, which has paid for torch already."""
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def as_json(*words):
    return json.loads(command(*words, "-o", "json").stdout)


def documented_onnx(path, names, rows):
    exec(blocks("python", "using-a-model.md")[0], defined := {})
    cells = [[None if it == "" else it for it in row] for row in rows]
    return defined["predict"](str(path), [dict(zip(names, row, strict=True)) for row in cells])
