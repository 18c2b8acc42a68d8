"""Real data, laid out as a user's folders."""

import csv

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits, load_wine


def write_wines(data_dir, clients):
    """Each client saves its table in its own way, and the first has no wine of one cultivar."""
    wine = load_wine()
    names = [*wine.feature_names, "région", "cultivar"]
    rows = [
        [*map(float, values), "Süd" if values[0] > 13 else "Nord", "ABC"[label]]
        for values, label in zip(wine.data, wine.target, strict=True)
    ]
    rows[4][0] = rows[7][0] = ""
    for index, client in enumerate(clients):
        own = [row for row in rows[index :: len(clients)] if index or row[-1] != "C"]
        (data_dir / client).mkdir(parents=True)
        with (data_dir / client / "wines.csv").open("w", newline="", encoding="utf-16" if index else "cp1252") as file:
            if index:
                csv.writer(file).writerows([names, *own])
            else:
                european = [[str(cell).replace(".", ",").upper() for cell in reversed(row)] for row in [names, *own]]
                csv.writer(file, delimiter=";").writerows([["Export; by cultivar"], [], *european])
    return names, rows


def write_digit_photos(data_dir, clients, count=60):
    """Zeros, ones and twos. The first client has no zero."""
    digits = load_digits()
    for number in np.flatnonzero(digits.target < 3)[: count * len(clients)]:
        label, index = ("zero", "one", "two")[digits.target[number]], number // 10 % len(clients)
        if index or label != "zero":
            folder = data_dir / clients[index] / (label.title() if index else label)
            folder.mkdir(parents=True, exist_ok=True)
            image = Image.fromarray((digits.images[number] * 15).astype(np.uint8)).resize((32, 32))
            image.convert(("L", "RGBA", "RGB")[number % 3]).save(folder / f"{number}.png")
            for parent in (folder, folder.parent):
                (parent / ".DS_Store").write_bytes(b"\0\1")
                (parent / "Thumbs.db").write_bytes(b"\0\1")
