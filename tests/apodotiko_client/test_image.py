"""Which torch the client image's script asks for. PyTorch's index is out of reach, so uv and pip are stand-ins."""

import os
import re
import subprocess

import pytest

from tests.support.processes import ROOT

LOCK = ROOT / "requirements.lock"
PINS = dict(re.findall(r"^([\w-]+)(==\S+)", LOCK.read_text(), re.MULTILINE))
UV = """#!/bin/sh
echo "backend=${UV_TORCH_BACKEND:-}"
while [ "$1" != --constraints ]; do shift; done
cat "$2"
"""


def asked_of_uv(folder, **build_arguments):
    for name, script in {"uv": UV, "pip": "#!/bin/sh\n"}.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    words = ["sh", ROOT / "client-image" / "install.sh", LOCK, "torch"]
    said = subprocess.check_output(words, env={"PATH": f"{folder}:{os.defpath}"} | build_arguments, text=True)
    return dict(re.findall(r"^([\w-]+)([<=]\S*)", said, re.MULTILINE))


@pytest.mark.parametrize(("torch", "backend"), [("cpu", "=cpu"), ("cuda", "=")])
def test_the_usual_builds_keep_every_pin(tmp_path, torch, backend):
    assert asked_of_uv(tmp_path, TORCH=torch, CUDA="") == PINS | {"backend": backend}


def test_a_build_for_another_cuda_takes_the_newest_torch_that_has_one_and_keeps_the_other_pins(tmp_path):
    torchs_own = ("cuda-", "nvidia-", "triton", "setuptools")
    kept = {name: pin for name, pin in PINS.items() if not name.startswith(torchs_own)}
    loosened = {name: PINS[name].replace("==", "<=") for name in ("torch", "torchvision")}
    assert asked_of_uv(tmp_path, TORCH="cuda", CUDA="12.6") == kept | loosened | {"backend": "=cu126"}
