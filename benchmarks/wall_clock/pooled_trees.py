"""XGBoost as its manual advises: Arrow, float32, a QuantileDMatrix and all cores. It measures its model too."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xgboost

table = pa.concat_tables(pyarrow.csv.read_csv(it) for it in sorted(Path(sys.argv[1]).glob("*/rows.csv")))
inputs, labels = np.column_stack([it.to_numpy().astype(np.float32) for it in table.columns[:-1]]), table["y"].to_numpy()
began = time.perf_counter()
rows = xgboost.QuantileDMatrix(inputs, labels)
model = xgboost.train({"objective": "binary:logistic", "eta": 0.1}, rows, int(sys.argv[2]))
seconds, chances = time.perf_counter() - began, model.inplace_predict(inputs)
print(json.dumps({"seconds": seconds, "loss": float(-np.log(np.where(labels, chances, 1 - chances)).mean())}))
