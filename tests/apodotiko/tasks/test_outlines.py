"""Shared code knows the built-in tasks only through their outlines and their hooks."""

import subprocess
import sys

from apodotiko.plugins import built_in_tasks
from apodotiko.tasks.outlines import outlines


def test_every_built_in_task_has_an_outline():
    assert outlines().keys() == built_in_tasks().names


def test_validate_and_describe_need_no_torch():
    script = """
import sys
import apodotiko_tools.cli, apodotiko_tools.description.page, apodotiko_tools.description.statistics
from apodotiko.tasks.outlines import outlines
outlines()
print(*sorted({"torch", "timm", "pyarrow"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
