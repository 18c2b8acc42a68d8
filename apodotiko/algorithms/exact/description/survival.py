"""Kaplan-Meier curves and the log-rank test, from the counts of events and of censored rows at each time."""

import numpy as np

from apodotiko.algorithms.exact.procedure import Floats
from apodotiko.json_type import Json

_NORMAL_95 = 1.959963984540054


def at_risk(counts: Floats) -> Floats:
    """`counts` is by group, time, and censored or event."""
    return np.asarray(counts.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1])


def curve(times: Floats, counts: Floats) -> Json:
    """Of one group. The band is Greenwood's, on the scale of log(-log), as in lifelines."""
    is_seen = counts.any(axis=1)
    times, counts = times[is_seen], counts[is_seen]
    (risk,), events = at_risk(counts[None]), counts[:, 1]
    survival = np.cumprod(1 - events / risk)
    spread = np.sqrt(np.cumsum(events / (risk * (risk - events)))) / -np.log(survival)
    is_open = (survival > 0) & (survival < 1)
    lower, upper = (np.where(is_open, survival ** np.exp(it * _NORMAL_95 * spread), survival) for it in (1, -1))
    halved = times[survival <= 0.5 + 1e-12]
    steps = {"times": times, "atRisk": risk.astype(int), "events": events.astype(int), "survival": survival}
    found = {name: it.tolist() for name, it in (steps | {"lower": lower, "upper": upper}).items()}
    return found | {"median": float(halved[0]) if len(halved) else None}


def log_rank(counts: Floats) -> Json | None:
    """None if there is nothing to compare."""
    risk, events = at_risk(counts), counts[:, :, 1]
    all_at_risk, all_events = risk.sum(axis=0), events.sum(axis=0)
    shares, weights = risk / all_at_risk, all_events * (all_at_risk - all_events) / np.maximum(all_at_risk - 1, 1)
    excess = events.sum(axis=1) - shares @ all_events
    covariance = (np.diag(shares @ weights) - shares * weights @ shares.T)[1:, 1:]
    if not (freedom := int(np.linalg.matrix_rank(covariance, 1e-9)) if len(covariance) else 0):
        return None
    return {"chiSquared": float(excess[1:] @ np.linalg.pinv(covariance) @ excess[1:]), "degreesOfFreedom": freedom}
