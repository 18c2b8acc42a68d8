"""DBSCAN with `min_samples` 2, in numpy: scikit-learn would triple the operator's image for this alone."""

import numpy as np
from numpy.typing import NDArray

NOISE = -1
_RADII = np.linspace(0.01, 1.0, 20)


def dbscan(points: NDArray[np.float64], radius: float) -> NDArray[np.int64]:
    """With two samples to a core, a cluster is a connected group of neighbours, and a loner is noise."""
    labels = np.full(len(points), NOISE)
    unseen = np.arange(len(points))
    while len(unseen):
        group, unseen = [int(unseen[0])], unseen[1:]
        for member in group:
            near = np.linalg.norm(points[unseen] - points[member], axis=1) <= radius
            group.extend(unseen[near].tolist())
            unseen = unseen[~near]
        if len(group) > 1:
            labels[group] = labels.max() + 1
    return labels


def calinski_harabasz(points: NDArray[np.float64], labels: NDArray[np.int64]) -> float:
    groups = [points[labels == label] for label in np.unique(labels)]
    if not 1 < len(groups) < len(points):
        return 0.0
    between = sum(len(group) * ((group.mean(axis=0) - points.mean(axis=0)) ** 2).sum() for group in groups)
    within = sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups)
    return float(between * (len(points) - len(groups)) / (within * (len(groups) - 1))) if within else 1.0


def best_clustering(points: NDArray[np.float64]) -> NDArray[np.int64]:
    spread = points.std(axis=0)
    standard = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return max((dbscan(standard, radius) for radius in _RADII), key=lambda labels: calinski_harabasz(standard, labels))
