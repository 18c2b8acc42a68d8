"""python export_adapter.py runs/lora/model.safetensors adapter

Writes a folder that peft's `PeftModel.from_pretrained` loads.
"""

import sys

import apodotiko

if __name__ == "__main__":
    _, model = apodotiko.load(sys.argv[1])
    model.save_pretrained(sys.argv[2])
