"""Reads a Flower `ServerApp` for what it gives to `strategy.start`, without running it.

A client needs the first arrays and the message's config, and in Flower only the server's `main` knows them. Running
`main` would also start its downloads, loggers and checkpoints. So the statements that lead to each value are copied
into a method, where the user can read and mend them.
"""

import ast
from dataclasses import dataclass

_START_PARAMETERS = (
    "grid",
    "initial_arrays",
    "num_rounds",
    "timeout",
    "train_config",
    "evaluate_config",
    "evaluate_fn",
)
_OUTPUT_FUNCTIONS = ("print", "log")


@dataclass(frozen=True)
class Recipe:
    """How to compute one argument, inside a method of the task."""

    imports: list[str]
    lines: list[str]


class ServerSource:
    def __init__(self, source: str, module: str) -> None:
        self._tree, self._module = ast.parse(source), module
        self._before: list[ast.stmt] = []
        self._parameters: list[str] = []
        self._variables: set[str] = set()
        self.arguments: dict[str, ast.expr] = {}
        self.strategy: str | None = None
        self.strategy_options: dict[str, str] = {}
        """The source of each keyword argument that the strategy is made with."""
        for main in (it for it in self._tree.body if isinstance(it, ast.FunctionDef)):
            for position, statement in enumerate(main.body):
                if call := next(filter(None, map(_start_call, ast.walk(statement))), None):
                    self._before, self._parameters = main.body[:position], [it.arg for it in main.args.args]
                    self._variables = {name for it in self._before for name in _names(it, ast.Store)}
                    self.arguments = _arguments(call)
                    if made := self._making_of(call.func):
                        self.strategy = ast.unparse(made.func).rpartition(".")[2]
                        self.strategy_options = {it.arg: ast.unparse(it.value) for it in made.keywords if it.arg}
                    return

    def recipe(self, argument: str) -> Recipe | None:
        """None if the value is not given, or needs more than the run's config."""
        if argument not in self.arguments:
            return None
        statements: list[ast.stmt] = [ast.Return(self.arguments[argument])]
        for statement in reversed(self._before):
            if _touched(statement) & self._locals(statements):
                statements.insert(0, statement)
        contexts = self._parameters[1:]
        # Parsed anew, since the next step changes the nodes.
        code = ast.parse("\n".join(map(ast.unparse, statements)))
        for node in ast.walk(code):  # The task has the run's config, in place of the context.
            if isinstance(node, ast.Attribute) and node.attr == "run_config" and ast.unparse(node.value) in contexts:
                node.value = ast.Name("self", ast.Load())
        free = _names(code, ast.Load) - _names(code, ast.Store)
        if free & (set(self._parameters) | self._variables):
            return None
        return Recipe(sorted(filter(None, map(self._import_of, free))), ast.unparse(code).splitlines())

    def _locals(self, statements: list[ast.stmt]) -> set[str]:
        """The variables of `main` that these use. A call on a module, such as `torch.manual_seed`, is not followed."""
        return {name for statement in statements for name in _names(statement, ast.Load)} & self._variables

    def _import_of(self, name: str) -> str | None:
        """None for a built-in."""
        for statement in self._tree.body:
            if isinstance(statement, ast.Import | ast.ImportFrom) and not getattr(statement, "level", 0):
                for alias in (it for it in statement.names if _bound_by(it) == name):
                    origin = f"from {statement.module} " if isinstance(statement, ast.ImportFrom) else ""
                    return f"{origin}import {ast.unparse(alias)}"
        is_global = any(name in _names(it, ast.Store, nested=False) for it in self._tree.body)
        return f"from {self._module} import {name}" if is_global else None

    def _making_of(self, start: ast.expr) -> ast.Call | None:
        assert isinstance(start, ast.Attribute)
        made = start.value
        for statement in self._before:
            if isinstance(statement, ast.Assign | ast.AnnAssign) and ast.unparse(start.value) in _touched(statement):
                made = statement.value or made
        return made if isinstance(made, ast.Call) else None


def _start_call(node: ast.AST) -> ast.Call | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "start":
        return node if "initial_arrays" in _arguments(node) else None
    return None


def _arguments(call: ast.Call) -> dict[str, ast.expr]:
    given = dict(zip(_START_PARAMETERS, call.args, strict=False)) | {it.arg: it.value for it in call.keywords if it.arg}
    return {name: it for name, it in given.items() if not (isinstance(it, ast.Constant) and it.value is None)}


def _touched(statement: ast.stmt) -> set[str]:
    """The names that a statement binds, or may change in place, as `prepare(model)` and `config["lr"] = 1` do."""
    names = _names(statement, ast.Store)
    for node in ast.walk(statement):
        if isinstance(node, ast.Expr) and isinstance(call := node.value, ast.Call):
            if isinstance(call.func, ast.Attribute) and (owners := _names(call.func, ast.Load)) - {"torch", "np"}:
                names |= owners
            elif ast.unparse(call.func) not in _OUTPUT_FUNCTIONS:
                names |= _names(call, ast.Load)
        elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            names |= _names(node.value, ast.Load)
    return names


def _names(node: ast.AST, use: type[ast.expr_context], nested: bool = True) -> set[str]:
    """With `ast.Store`, also what imports and definitions bind."""
    names = set()
    is_definition = isinstance(node, ast.FunctionDef | ast.ClassDef)
    for it in [node] if is_definition and not nested else ast.walk(node):
        if isinstance(it, ast.Name) and isinstance(it.ctx, use):
            names.add(it.id)
        elif use is ast.Store and isinstance(it, ast.FunctionDef | ast.ClassDef):
            names.add(it.name)
        elif use is ast.Store and isinstance(it, ast.alias):
            names.add(_bound_by(it))
    return names


def _bound_by(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]
