"""These download models from huggingface.co, so `make test` and CI leave them out."""

import math
import subprocess
import sys

import pytest
import torch
import yaml
from peft import PeftModel
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from apodotiko import Client
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.tasks.benchmarks.plays import speeches_by_role
from tests.support.command import train
from tests.support.own_data import write_digit_photos
from tests.support.processes import ROOT
from tests.support.projects import install_plugin
from tests.support.promise import assert_promise_kept
from tests.support.resources import training

LORA = ROOT / "examples" / "lora"


@pytest.mark.timeout(1800)
def test_lora_lowers_perplexity_and_only_the_adapter_travels(tmp_path, data_dir, monkeypatch):
    install_plugin(LORA, tmp_path / "plugin", monkeypatch)
    from lora_task import BASE, Lora

    clients = [Client(n, 3, tmp_path / f"lora-writer-{n}") for n in range(3)]
    for client, text in zip(
        clients, speeches_by_role((data_dir / "shakespeare" / "plays.txt").read_text()).values(), strict=False
    ):
        client.data_dir.mkdir()
        (client.data_dir / "text.txt").write_text(text[:4500])
    summary = train("run", tmp_path, yaml.safe_load((LORA / "training.yaml").read_text()), "--data-dir", tmp_path)

    state, _ = assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
    travelling = tmp_path / "out" / "store" / layout.model(state.model.id)
    assert all("lora_" in name for name in load_file(travelling))
    subprocess.run(
        [sys.executable, LORA / "export_adapter.py", tmp_path / "out" / "model.safetensors", tmp_path / "adapter"],
        check=True,
    )
    tokens = torch.cat([Lora().test_data(client).tensors[0] for client in clients])

    def perplexity(model):
        with torch.no_grad():
            return math.exp(model.eval()(input_ids=tokens, labels=tokens).loss)

    before = perplexity(base := AutoModelForCausalLM.from_pretrained(BASE))
    after = perplexity(PeftModel.from_pretrained(base, tmp_path / "adapter"))
    print(f"perplexity {before:.1f} to {after:.1f}; {travelling.stat().st_size} bytes travel")
    assert after < 0.8 * before and after == pytest.approx(summary["metrics"]["perplexity"], rel=0.05)


def test_images_on_a_pretrained_frozen_backbone(tmp_path):
    write_digit_photos(tmp_path, ["t-c-0", "t-c-1"])
    config = {"freezeBackbone": True, "imageSize": 64}
    resource = training(
        clients=2, task="images", config=config, concurrencyRatio=1, stop={"targetAccuracy": 0.9, "maxRounds": 8}
    )
    assert train("run", tmp_path, resource, "--data-dir", tmp_path)["stopReason"] == "TargetReached"
