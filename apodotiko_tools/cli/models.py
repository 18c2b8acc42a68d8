"""Commands that use a trained model."""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from apodotiko.errors import InputError, presentable
from apodotiko.plugins import require_module
from apodotiko_tools.cli.options import Format, Output, examples, show, write_whole

if TYPE_CHECKING:
    from apodotiko_tools.inference.predictor import Predictor

commands = typer.Typer()

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A model.safetensors, or the folder of its run.")]
Reading = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="How to read this table, such as sheet=New or decimal=,"),
]


@commands.command(
    epilog=examples("predict runs/heart new-patients.xlsx --out predictions.xlsx", "predict model.safetensors photos")
)
def predict(
    model: Model,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, a photo or a folder of photos.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .xlsx file. Default: standard output.")
    ] = None,
    reading: Reading = None,
    output: Output = Format.text,
) -> None:
    """Write each row of a table, or each photo, with its prediction and probabilities."""
    kind = out and out.suffix.lower()
    if out and kind not in (".csv", ".xlsx"):
        raise InputError(f"--out: {out} must end in .csv or .xlsx")
    if out and out.exists() and file.exists() and out.samefile(file):
        raise InputError(f"--out: {out} is the input; choose another name")
    if kind == ".xlsx":
        require_module("xlsxwriter")
    from apodotiko_tools.inference.sheets import as_csv, as_workbook

    predictions = _predictor(model, reading).predict(file, _warn)
    if out:
        write_whole(out, as_workbook(predictions) if kind == ".xlsx" else as_csv(predictions).encode("utf-8-sig"))
        rows = len(predictions.columns[0])
        show(output, {"predictions": str(out), "rows": rows}, f"wrote {rows:,} rows to {out}")
    elif output is Format.json:
        titles = predictions.titles
        # Columns may share a name, and a JSON object's keys may not.
        keys = [f"{it} ({titles[:n].count(it) + 1})" if it in titles[:n] else it for n, it in enumerate(titles)]
        show(output, [dict(zip(keys, row, strict=True)) for row in predictions.rows()], "")
    else:
        sys.stdout.write(as_csv(predictions))


@commands.command(epilog=examples("evaluate runs/heart last-year.csv", "evaluate model.safetensors photos -o json"))
def evaluate(
    model: Model,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with the target, or a folder of classes.")],
    reading: Reading = None,
    output: Output = Format.text,
) -> None:
    """Score a model on labelled rows or photos."""
    from apodotiko_tools.report.alignment import aligned

    predictor = _predictor(model, reading)
    rows, metrics = predictor.evaluate(file, _warn)
    positive = predictor.reader and predictor.reader.positive
    lines = [aligned([("rows", f"{rows:,}"), *((name, f"{it:.4f}") for name, it in sorted(metrics.items()))])]
    lines += [f"recall and precision are for the label {presentable(positive)}"] if positive else []
    show(output, {"rows": rows, "metrics": metrics, "positive": positive}, "\n".join(lines))


@commands.command(epilog=examples("export runs/heart --out heart.onnx", "export runs/mnist --input-shape 1,28,28"))
def export(
    model: Model,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The ONNX file to write.")] = Path("model.onnx"),
    input_shape: Annotated[
        str | None, typer.Option(metavar="N,N...", help="One sample's shape, if the model's task does not know it.")
    ] = None,
    output: Output = Format.text,
) -> None:
    """Write a model as ONNX, and say how to prepare its input."""
    if out.suffix.lower() != ".onnx":
        raise InputError(f"--out: {out} must end in .onnx")
    if input_shape is not None and not re.fullmatch(r"[1-9][0-9]{0,5}(, ?[1-9][0-9]{0,5}){0,5}", input_shape):
        raise InputError(f"--input-shape: {input_shape[:63]!r} is not a list of sizes, such as 1,28,28")
    for module in ("onnxscript", "onnxruntime"):
        require_module(module)
    from apodotiko_tools.inference.export import to_onnx

    content, manual = to_onnx(_predictor(model), tuple(map(int, input_shape.split(","))) if input_shape else None)
    beside = out.with_name(f"{out.name}.json")
    write_whole(out, content)
    write_whole(beside, json.dumps(manual, indent=2).encode() + b"\n")
    shape, outputs = " x ".join(map(str, ["N", *manual["shape"]])), " and ".join(manual["outputs"])
    lines = [f"wrote {out}: it takes inputs, as float32 of the shape {shape}, and gives {outputs}"]
    lines += [f"wrote {beside}, with the figures for these steps:", *(f"  {step}" for step in manual["steps"])]
    show(output, {"onnx": str(out), "manual": str(beside)} | manual, "\n".join(lines))


def _predictor(model: Path, reading: list[str] | None = None) -> "Predictor":
    import yaml

    from apodotiko_tools.inference.predictor import Predictor

    options = {}
    for setting in reading or []:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set: {setting[:63]!r} is not NAME=VALUE")
        try:
            options[name] = yaml.safe_load(value) if value.startswith(("[", "{")) else value or None
        except yaml.YAMLError:
            raise InputError(f"--set: the value of {name[:63]} is not a list or a mapping in YAML") from None
    return Predictor(model, options)


def _warn(message: str) -> None:
    print(f"warning: {presentable(message)}", file=sys.stderr)
