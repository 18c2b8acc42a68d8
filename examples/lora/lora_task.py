"""Fine-tunes a language model with LoRA on each client's text.txt. The base is frozen, so only the adapter travels."""

import math

import torch
from peft import LoraConfig, get_peft_model
from torch.utils.data import TensorDataset
from transformers import AutoModelForCausalLM, AutoTokenizer

from apodotiko import Task

BASE = "distilbert/distilgpt2"
TOKENS = 64


class Lora(Task):
    def model(self):
        adapter = LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
        return get_peft_model(AutoModelForCausalLM.from_pretrained(BASE, dtype=torch.float32), adapter)

    def train_data(self, client):
        blocks = self._blocks(client)
        return TensorDataset(blocks[: len(blocks) * 4 // 5])

    def test_data(self, client):
        if client is None:
            return None
        blocks = self._blocks(client)
        return TensorDataset(blocks[len(blocks) * 4 // 5 :])

    def predict(self, model, batch):
        (tokens,) = batch
        return model(input_ids=tokens).logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten()

    def derived_metrics(self, means):
        return {"perplexity": math.exp(means["loss"])}

    def _blocks(self, client):
        text = (client.data_dir / "text.txt").read_text("utf-8-sig")
        tokens = torch.tensor(AutoTokenizer.from_pretrained(BASE)(text, verbose=False).input_ids)
        return tokens[: len(tokens) // TOKENS * TOKENS].reshape(-1, TOKENS)
