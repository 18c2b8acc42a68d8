"""A published model as ONNX, with the way to prepare its input."""

import json
import logging
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko.json_type import Json
from apodotiko.tasks.prediction import Reader
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_tools.inference.predictor import Predictor

INPUT = "inputs"
METADATA_KEY = "apodotiko"
_OPSET = 18
_FILE_BYTES = 2**31


class _Answering(nn.Module):
    """The model, with what `predict` adds to it."""

    def __init__(self, model: nn.Module, reader: Reader | None) -> None:
        super().__init__()
        self.model, self._reader = model, reader
        self.outputs = ["outputs"] if reader is None else ["label", "probabilities"] if reader.labels else ["value"]

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        scores = self.model(inputs)
        if self._reader is None:
            return (scores,)
        answers = self._reader.answers(scores)
        return (scores.argmax(dim=1), answers) if self._reader.labels else (answers,)


def to_onnx(predictor: Predictor, shape: tuple[int, ...] | None) -> tuple[bytes, Json]:
    """The file, and its manual, which it also holds as metadata. `shape` is that of one sample of another task."""
    reader, name = predictor.reader, predictor.task_name
    if reader and shape:
        raise InputError(f"--input-shape: a model of the task {name} knows its shape; leave it out")
    if not (shape := reader.shape if reader else shape):
        raise InputError(f"--input-shape: is needed for the task {name}; give one sample's shape, such as 1,28,28")
    model = _Answering(predictor.model, reader).eval()
    if sum(it.nbytes for it in model.state_dict().values()) >= _FILE_BYTES:
        raise InputError(f"{predictor.path}: is too large for one ONNX file, which holds 2 GiB")
    manual: Json = {"formatVersion": FORMAT_VERSION, "task": name, "shape": list(shape), "outputs": model.outputs}
    manual |= {"labels": reader.labels} if reader and reader.labels else {}
    manual |= reader.preparation() if reader else {"steps": [f"Prepare each sample as the task {name} does."]}
    try:
        samples = torch.randn(5, *shape, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            expected = model(samples[2:])[-1].numpy()
    except Exception as error:
        takes = f"the model does not turn float32 samples of the shape {shape} into one tensor"
        raise InputError(f"--input-shape: {takes}: {explain(error)}") from None
    content = _exported(model, samples[:2], manual)
    _check(content, samples[2:], expected)
    return content, manual


def _exported(model: _Answering, samples: Tensor, manual: Json) -> bytes:
    rows = ({0: torch.export.Dim("rows")},)
    names: Json = {"input_names": [INPUT], "output_names": model.outputs, "opset_version": _OPSET}
    # The exporter tells of its own insides, which a user can do nothing about.
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(model, (samples,), dynamo=True, dynamic_shapes=rows, verbose=False, **names)
    except torch.onnx.OnnxExporterError as error:
        raise ApodotikoError(f"torch cannot write this model as ONNX: {explain(error.__cause__ or error)}") from None
    finally:
        logging.disable(logging.NOTSET)
    assert program
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # Stack traces, with this machine's paths.
    proto.metadata_props.add(key=METADATA_KEY, value=json.dumps(manual))
    return bytes(proto.SerializeToString())


def _check(content: bytes, samples: Tensor, expected: np.ndarray) -> None:
    """On other samples than those of the export, and another number of them."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    found = session.run(None, {INPUT: samples.numpy()})[-1]
    if found.shape != expected.shape or not np.allclose(found, expected, 1e-3, 1e-4 * np.abs(expected).max()):
        raise ApodotikoError("the ONNX model answers differently from the original; nothing was written")
