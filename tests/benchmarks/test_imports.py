"""No test runs the benchmarks, so a renamed name would break them unnoticed."""

import ast
from importlib import import_module

import pytest

from tests.support.processes import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "benchmarks").rglob("*.py")), ids=lambda it: it.stem)
def test_what_a_benchmark_imports_from_the_product_exists(path):
    imports = [it for it in ast.walk(ast.parse(path.read_text())) if isinstance(it, ast.ImportFrom)]
    for it in (it for it in imports if it.module.startswith(("apodotiko", "tests"))):
        module = import_module(it.module)
        assert all(hasattr(module, name.name) or import_module(f"{it.module}.{name.name}") for name in it.names)
