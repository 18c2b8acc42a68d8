"""`apodotiko init --from-flower`: a task beside a Flower project, which is read but neither run nor changed."""

import json
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

from apodotiko.errors import InputError
from apodotiko.plugins import built_in_tasks
from apodotiko_tools.authoring.flower_server import Recipe, ServerSource
from apodotiko_tools.authoring.scaffold import words_for, write_templates

FOLDER = "apodotiko-task"
_TEMPLATES = Path(__file__).parent / "flower_template"
_UNCHOSEN = "CHOOSE-ONE"
"""No strategy has this name, so the file cannot be run as it is."""
_DEFAULT_CLIENTS = _DEFAULT_ROUNDS = 10
_REFERENCE = re.compile(r"([^\W\d]\w*(?:\.[^\W\d]\w*)*):([^\W\d]\w*(?:\.[^\W\d]\w*)*)")
_NODE_CONFIG_KEY = re.compile(r"""node_config\[["']([^"']+)["']\]""")
_GIVEN_NODE_CONFIG = {"partition-id", "num-partitions", "data-path"}
_SIGNATURES = {
    "initial_arrays": "initial_arrays(self)",
    "train_config": "train_config(self, server_round)",
    "evaluate_config": "evaluate_config(self, server_round)",
}


@dataclass(frozen=True)
class Conversion:
    written: list[Path]
    notes: list[str]
    """What was not carried over."""


def write_flower_task(project: Path) -> Conversion:
    file, folder = project / "pyproject.toml", project / FOLDER
    document = _read(file)
    client_module, client_app = _component(file, document, "clientapp")
    client_file = _source_file(project, client_module)
    if client_file is None:
        raise InputError(f"{file}: tool.flwr.app.components.clientapp: {project} has no module {client_module}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"--from-flower: {folder} exists and is not empty; nothing was written")
    server, config = _server(project, document), _table(document, "tool", "flwr", "app", "config")
    recipes = {name: server.recipe(name) for name in _SIGNATURES if name in server.arguments}
    recipes = {"initial_arrays": None} | recipes
    imports = {line for recipe in recipes.values() if recipe for line in recipe.imports}
    words = words_for(_name(document, project)) | {
        "imports": "\n".join(_joined({f"import {client_module}", *imports})),
        "app": f"{client_module}.{client_app}",
        "methods": "\n".join(_method(name, recipe) for name, recipe in recipes.items()),
        "config": indent(yaml.safe_dump({"config": _checked(file, config)}, sort_keys=False), "    ").rstrip(),
        "clients": str(_clients(document)),
        "rounds": str(_count(config.get("num-server-rounds")) or _DEFAULT_ROUNDS),
        "strategy": _strategy(server),
        "folder": FOLDER,
        "copies": "\n".join(f"COPY {json.dumps([it, f'/app/{it}'])}" for it in _code(project, document, client_file)),
    }
    return Conversion(write_templates(_TEMPLATES, folder, words), list(_notes(server, recipes, client_file)))


def _read(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"--from-flower: cannot read {file}: {error.strerror}; name a Flower app's folder") from None
    except ValueError as error:
        raise InputError(f"{file}: is not valid TOML: {error}") from None


def _table(document: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def _component(file: Path, document: dict[str, Any], name: str) -> tuple[str, str]:
    found = _REFERENCE.fullmatch(str(_table(document, "tool", "flwr", "app", "components").get(name)))
    if not found:
        raise InputError(f"{file}: tool.flwr.app.components.{name}: is required, as in package.module:app")
    return found[1], found[2]


def _source_file(project: Path, module: str) -> Path | None:
    stems = (root.joinpath(*module.split(".")) for root in (project, project / "src"))
    return next((it for stem in stems for it in (stem.with_suffix(".py"), stem / "__init__.py") if it.is_file()), None)


def _server(project: Path, document: dict[str, Any]) -> ServerSource:
    """One that cannot be read gives nothing, and the user is told what is left to write."""
    try:
        module, _ = _component(project, document, "serverapp")
        file = _source_file(project, module)
        return ServerSource(file.read_text(encoding="utf-8") if file else "", module)
    except (InputError, OSError, SyntaxError, ValueError):
        return ServerSource("", "")


def _name(document: dict[str, Any], project: Path) -> str:
    given = str(_table(document, "project").get("name", project.resolve().name))
    name = re.sub("[^a-z0-9]+", "-", given.lower()).strip("-")
    name = name if name[:1].isalpha() and name not in built_in_tasks().names else f"flower-{name}"
    return name[:40].rstrip("-")


def _checked(file: Path, config: dict[str, Any]) -> dict[str, Any]:
    try:
        json.dumps(config, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{file}: tool.flwr.app.config: holds a date, or a number that is not finite") from None
    return config


def _count(value: object) -> int | None:
    return value if type(value) is int and value > 0 else None


def _clients(document: dict[str, Any]) -> int:
    federations = _table(document, "tool", "flwr", "federations")
    options = _table(federations, str(federations.get("default")), "options")
    return _count(options.get("num-supernodes")) or _DEFAULT_CLIENTS


def _code(project: Path, document: dict[str, Any], client_file: Path) -> list[str]:
    """What installing the project needs. Its data must stay out of the image."""
    about, top = _table(document, "project"), client_file.relative_to(project).parts[0]
    named = [about.get("readme"), _table(about, "readme").get("file"), _table(about, "license").get("file")]
    beside = sorted(path.name for path in project.glob("*.py")) if top.endswith(".py") else [top]
    return ["pyproject.toml", *(it for it in named if isinstance(it, str) and (project / it).is_file()), *beside]


def _joined(imports: set[str]) -> list[str]:
    """One line for each module that names are taken from."""
    names: dict[str, list[str]] = {}
    for origin, _, name in sorted(line.rpartition(" import ") for line in imports):
        names.setdefault(origin, []).append(name)
    return [*names.pop("", []), *(f"{origin} import {', '.join(taken)}" for origin, taken in names.items())]


def _method(name: str, recipe: Recipe | None) -> str:
    lines = recipe.lines if recipe else [f'raise NotImplementedError("return what the ServerApp uses as {name}")']
    return indent(f"def {_SIGNATURES[name]}:\n" + indent("\n".join(lines), "    "), "    ") + "\n"


def _carried_strategy(server: ServerSource) -> str | None:
    """As YAML. None if the ServerApp trains in a way that the user must choose anew."""
    if not server.arguments or server.strategy == "FedAvg":
        return "{name: fedavg}"
    mu = server.strategy_options.get("proximal_mu", "0")
    if server.strategy == "FedProx" and re.fullmatch(r"\d+(\.\d+)?", mu):
        return f"{{name: fedprox, proximalMu: {mu}}}"
    return None


def _strategy(server: ServerSource) -> str:
    if carried := _carried_strategy(server):
        return f"{carried}  # as in Flower; without this line, no round waits for its slowest client"
    return f"{{name: {_UNCHOSEN}}}  # the ServerApp's is not carried over, nor any privacy that it gives"


def _notes(server: ServerSource, recipes: dict[str, Recipe | None], client_file: Path) -> Iterator[str]:
    source = client_file.read_text(encoding="utf-8", errors="replace")
    if "client_fn" in source and ".train(" not in "".join(re.findall(r"(?m)^\s*@.*", source)):
        yield "the ClientApp seems to have a client_fn; run its NumPyClient with apodotiko.FlowerTask instead"
    if keys := sorted(set(_NODE_CONFIG_KEY.findall(source)) - _GIVEN_NODE_CONFIG):
        yield f"the ClientApp reads {', '.join(keys)} from its node_config; give that in node_config(client)"
    for name in (name for name, recipe in recipes.items() if recipe is None):
        yield f"write {name}() yourself, since it could not be read from the ServerApp"
    if not _carried_strategy(server):
        yield (
            f"the strategy {server.strategy or 'of the ServerApp'} is not carried over, nor any privacy that it gives; "
            f"replace {_UNCHOSEN} in spec.strategy, choose any serverStep, robustness or privacy, "
            "and put what it sends into train_config()"
        )
    elif options := [name for name, value in server.strategy_options.items() if _makes_a_difference(name, value)]:
        yield (
            f"{server.strategy} is carried over without {', '.join(options)}: all clients train, "
            "up to spec.clientsPerRound, and their arrays and metrics are averaged by num-examples"
        )
    if "evaluate_fn" in server.arguments:
        yield "the ServerApp's evaluate_fn is not carried over; the clients' @app.evaluate() measures each model"


def _makes_a_difference(option: str, value: str) -> bool:
    return not option.startswith(("min_", "proximal_mu")) and not (
        option.startswith("fraction_") and value in ("1", "1.0")
    )
