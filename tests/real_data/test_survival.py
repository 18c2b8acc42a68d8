"""Ridge Cox on the six regions of the breast cancer study."""

import pandas as pd
from lifelines.utils import concordance_index

from tests.support.exact import fit


def test_ridge_cox_reaches_flambys_best_federated_concordance(tmp_path, data_dir):
    rows = pd.read_csv(data_dir / "breast-cancer" / "survival.csv")
    train, test = (rows[rows.split == it].drop(columns="split") for it in ("train", "test"))
    sites = [it.drop(columns="region") for _, it in train.groupby("region")]
    found = fit(tmp_path / "data", sites, {"target": "E", "time": "T", "model": "cox", "ridge": 0.03})
    test.to_csv(tmp_path / "test.csv", index=False)
    hazards = found.task.predict_file(found.model, tmp_path / "test.csv")
    assert concordance_index(test["T"], [-it for it in hazards], test.E) >= 0.842 and found.steps < 10
