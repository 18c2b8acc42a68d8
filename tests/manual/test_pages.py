"""The docs' YAML, commands and links. test_tutorial.py runs their Python and the tutorial."""

import re
import shlex

import click
import pytest
import typer
import yaml

from apodotiko.resources.loader import load_resources
from apodotiko.tasks.table.dictionary import Dictionary
from apodotiko_tools.cli import app
from tests.support.command import apodotiko
from tests.support.manual import PAGES, blocks
from tests.support.processes import ROOT
from tests.support.resources import training


def lines_of(program):
    lines = (line for block in blocks("sh") for line in block.replace("\\\n", " ").splitlines())
    return [words[1:] for words in (shlex.split(line, comments=True) for line in lines) if words[:1] == [program]]


def test_every_resource_and_every_piece_of_a_spec_is_valid(tmp_path):
    pieces = [block for block in blocks("yaml") if not block.startswith(("# values.yaml", "# policy.yaml"))]
    assert len(pieces) >= 5
    for piece in pieces:
        if "fields:" in piece and "spec:" not in piece:
            parsed = yaml.safe_load(piece)
            config = parsed.get("config", parsed)
            assert Dictionary.model_validate(config.get("dictionary", config)).fields
            continue
        whole = (
            piece
            if "apiVersion" in piece
            else yaml.safe_dump(training() | {"spec": training()["spec"] | yaml.safe_load(piece)["spec"]})
        )
        (tmp_path / "piece.yaml").write_text(whole)
        assert load_resources(tmp_path / "piece.yaml")
    assert all(load_resources(path) for path in ROOT.glob("examples/**/*.yaml"))


def parse(words):
    command = typer.main.get_command(app)
    while isinstance(command, click.Group) and words[0] in command.commands:
        command, words = command.commands[words[0]], words[1:]
    assert not isinstance(command, click.Group) or words[0].startswith("--"), words
    return command.make_parser(click.Context(command)).parse_args(list(words))


def test_every_command_in_the_docs_and_in_help_parses():
    def leaves(command):
        return (
            [leaf for it in command.commands.values() for leaf in leaves(it)]
            if isinstance(command, click.Group)
            else [command]
        )

    examples = [re.findall(r"(?m)^  apodotiko (.*)", leaf.epilog or "") for leaf in leaves(typer.main.get_command(app))]
    assert all(examples) and len(lines_of("apodotiko")) >= 10
    for words in lines_of("apodotiko") + [shlex.split(line) for lines in examples for line in lines]:
        assert not parse(words)[1], words
    with pytest.raises(click.NoSuchOption):
        parse(["run", "--output-folder", "x"])


def test_every_make_target_file_and_link_exists():
    targets = set(re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text()))
    for page in PAGES:
        text = page.read_text()
        assert set(re.findall(r"(?m)(?:`|^)make ([a-z][\w-]*)", text)) <= targets, page
        for link in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / link).exists(), (page, link)
        for path in re.findall(r"(?<![\w/])((?:examples|charts|tests|scripts|benchmarks|docs)/[\w./-]*\w)", text):
            assert (ROOT / path).exists(), (page, path)


def test_help_shows_its_brackets_plainly():
    text = apodotiko("run", "--help").stdout
    assert "[required]" in text and "\\[" not in text
