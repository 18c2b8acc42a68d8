"""Writes four hospitals' files into data/, for docs/study.md. The hospitals and all of their patients are made up."""

import csv
from pathlib import Path

import numpy as np

PATIENTS = {"harbour": 520, "hill": 340, "river": 260, "valley": 180}
TITLES = ["Patient ID", "Age", "Sex", "Stage", "Albumin", "Treatment", "Complication", "Months", "Status"]


def patient(number: int, mean_age: float, draw: np.random.Generator) -> list[object]:
    """The new treatment multiplies the odds of a complication by 0.55, and the hazard of death by 0.7."""
    age, albumin = round(draw.normal(mean_age, 10)), round(draw.normal(38, 5), 1)
    stage, is_new = draw.choice(3, p=[0.4, 0.35, 0.25]), draw.random() < 0.5
    risk = 0.03 * (age - 65) + 0.45 * stage - 0.05 * (albumin - 38)
    has_complication = draw.random() < 1 / (1 + np.exp(1.1 - risk) / 0.55**is_new)
    lives, followed = draw.exponential(80 / np.exp(risk) / 0.7**is_new), draw.uniform(12, 60)
    return [
        *(f"P{number:05}", age, draw.choice(["Female", "Male"]), ["I", "II", "III"][stage]),
        *(
            "" if draw.random() < 0.04 else albumin,
            "New" if is_new else "Standard",
            "Yes" if has_complication else "No",
        ),
        *(round(min(lives, followed) + 0.1, 1), "Dead" if lives < followed else "Alive"),
    ]


def main() -> None:
    if Path("data").exists():
        raise SystemExit("data exists; run this in an empty folder")
    Path("data").mkdir()
    draw = np.random.default_rng(0)
    for place, (hospital, count) in enumerate(PATIENTS.items()):
        with Path(f"data/{hospital}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(
                [TITLES, *(patient(1000 * place + it, 62 + 2 * place, draw) for it in range(count))]
            )
        print(f"wrote data/{hospital}.csv")


if __name__ == "__main__":
    main()
