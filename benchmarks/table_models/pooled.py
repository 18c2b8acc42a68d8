"""scikit-learn on all sites' rows together, and the scores that both sides are judged by."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import ensemble, linear_model, metrics, neural_network
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction import DictVectorizer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from benchmarks.table_models.public import Federation, Row

Scores = dict[str, float]


def scores_of(federation: Federation, answers: list[Any], chances: NDArray[Any] | None) -> Scores:
    """`chances` has a column for each label, in sorted order."""
    truth = [row[federation.target] for row in federation.test]
    if chances is None:
        return {"r2": metrics.r2_score(list(map(float, truth)), answers)}
    scores = {
        "accuracy": metrics.accuracy_score(truth, answers),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, answers),
    }
    return scores | ({"auc": metrics.roc_auc_score(truth, chances[:, 1])} if chances.shape[1] == 2 else {})


def pooled_scores(federation: Federation, seed: int) -> Iterator[tuple[str, Scores]]:
    """Each model has scikit-learn's defaults, but enough iterations for the linear one to converge."""
    train = [row for site in federation.sites for row in site]
    inputs, test_inputs = _encoded(train, federation.test, federation.target)
    targets: list[Any] = [row[federation.target] for row in train]
    if federation.metric == "r2":
        targets = list(map(float, targets))
        network = neural_network.MLPRegressor(random_state=seed)
        models = {
            "linear": linear_model.Ridge(),
            "mlp": TransformedTargetRegressor(network, transformer=StandardScaler()),
            "boosting": ensemble.HistGradientBoostingRegressor(random_state=seed),
        }
    else:
        models = {
            "linear": linear_model.LogisticRegression(max_iter=2000),
            "mlp": neural_network.MLPClassifier(random_state=seed),
            "boosting": ensemble.HistGradientBoostingClassifier(random_state=seed),
        }
    for name, model in models.items():
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(inputs, targets)
        chances = None if federation.metric == "r2" else model.predict_proba(test_inputs)
        yield name, scores_of(federation, list(model.predict(test_inputs)), chances)


def _encoded(train: list[Row], test: list[Row], target: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Text is one-hot. Numbers are standardised, and a missing one is the mean."""
    names = [name for name in train[0] if name != target]
    numeric = [name for name in names if all(_number(row[name]) is not None for row in train + test)]
    records = [{name: _number(row[name]) if name in numeric else row[name] for name in names} for row in train + test]
    vectorizer = DictVectorizer(sparse=False).fit(records[: len(train)])
    inputs, columns = vectorizer.transform(records), [vectorizer.vocabulary_[name] for name in numeric]
    for step in (SimpleImputer(), StandardScaler()):
        inputs[:, columns] = step.fit(inputs[: len(train), columns]).transform(inputs[:, columns])
    return inputs[: len(train)].astype(np.float32), inputs[len(train) :].astype(np.float32)


def _number(cell: str) -> float | None:
    try:
        return np.nan if cell == "NA" else float(cell)
    except ValueError:
        return None
