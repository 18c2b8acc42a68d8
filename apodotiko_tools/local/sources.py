"""A user's own code, found by following its imports without running it. Libraries and Apodotiko are no part of it."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec, resolve_name
from pathlib import Path

_OURS = ("apodotiko", "apodotiko_tools", "apodotiko_client", "apodotiko_aggregator", "apodotiko_operator")
_INSTALLED = {"site-packages", "dist-packages"}
_LONGEST_PATH, _MOST_TEXTS = 1024, 5000


@dataclass
class Code:
    digests: dict[str, str] = field(default_factory=dict)
    """By what a message calls each part."""
    files: set[Path] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    """Those that it holds, since some may name the files that it reads."""
    _tried: set[str] = field(default_factory=set)

    def add_text(self, text: str) -> None:
        if 0 < len(text) <= _LONGEST_PATH and len(self.texts) < _MOST_TEXTS and text.isprintable():
            self.texts.add(text)

    def add_module(self, name: str, own_package: str = "") -> None:
        """With the packages above it and all that it imports. `own_package` counts even where it is installed."""
        waiting = [name]
        while waiting:
            name = waiting.pop()
            top = name.partition(".")[0]
            if name in self._tried or not name or top in _OURS or top in sys.stdlib_module_names or top == "__main__":
                continue
            self._tried.add(name)
            waiting.append(name.rpartition(".")[0])
            file = _file_of(name)
            if file and (top == own_package or _INSTALLED.isdisjoint(file.parts)):
                waiting += self._add_file(name, file)

    def _add_file(self, name: str, file: Path) -> list[str]:
        """Gives the modules that it may import. Comments and layout do not count."""
        try:
            tree = ast.parse(file.read_bytes())
        except (OSError, SyntaxError, ValueError):  # A worker reports it, if it is ever imported.
            return []
        self.files.add(file)
        self.digests[f"the module {name}"] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:32]
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                self.add_text(node.value)
        return list(_imports(tree, name if file.stem == "__init__" else name.rpartition(".")[0]))


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (it.name for it in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{it.name}" for it in node.names)


def _file_of(module: str) -> Path | None:
    """`find_spec` would import the packages above a dotted name, and torch with them."""
    top, *rest = module.split(".")
    try:
        spec = find_spec(top)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    places = [Path(it, *rest) for it in spec.submodule_search_locations or ()]
    files = [file for it in places for file in (it / "__init__.py", it.parent / f"{it.name}.py")]
    return next(filter(Path.is_file, files if rest or not spec.origin else [Path(spec.origin)]), None)
