"""Kaplan-Meier curves and the log-rank test, from the counts of events and of censored rows at each time."""

import numpy as np

from apodotiko.algorithms.exact.procedure import Floats
from apodotiko.json_type import Json

_NORMAL_95 = 1.959963984540054
OF_THE_BAND = ("lower", "upper", "medianInterval")


def at_risk(counts: Floats) -> Floats:
    """`counts` is by group, time, and censored or event."""
    return np.asarray(counts.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1])


def curve(times: Floats, counts: Floats, blurring_sites: int = 0) -> Json:
    """Of one group. The band is Greenwood's, on the scale of log(-log), as in lifelines.

    A site that blurs has some of a run's events at the wrong side of any time, and the band is widened for that.
    """
    is_seen = counts.any(axis=1)
    times, counts = times[is_seen], counts[is_seen]
    (risk,), events = at_risk(counts[None]), counts[:, 1]
    survival = np.cumprod(1 - events / risk)
    spread = np.sqrt(np.cumsum(events / (risk * (risk - events)))) / -np.log(survival)
    is_open = (survival > 0) & (survival < 1)
    lower, upper = (np.where(is_open, survival ** np.exp(it * _NORMAL_95 * spread), survival) for it in (1, -1))
    if blurring_sites and events.any():
        run = (events @ events) / events.sum()
        blur = _NORMAL_95 * run * np.sqrt(blurring_sites / 12) * np.append(1, survival[:-1]) / risk
        lower = (survival - np.hypot(survival - lower, blur)).clip(0)
        upper = (survival + np.hypot(upper - survival, blur)).clip(max=1)
    first, median, last = (next(map(float, times[it <= 0.5 + 1e-12]), None) for it in (lower, survival, upper))
    steps = {"times": times, "atRisk": risk.astype(int), "events": events.astype(int), "survival": survival}
    found = {name: it.tolist() for name, it in (steps | {"lower": lower, "upper": upper}).items()}
    return found | {"median": median, "medianInterval": [first, last]}


def log_rank_sums(counts: Floats) -> Floats:
    """The events beyond those expected, and below them their covariance. The sites' add up to a stratified test's.

    The last group is of the rows whose group is not known, and is left out.
    """
    counts = counts[:-1, counts[:-1].any(axis=(0, 2))]
    risk, events = at_risk(counts), counts[:, :, 1]
    all_at_risk, all_events = risk.sum(axis=0), events.sum(axis=0)
    shares, weights = risk / all_at_risk, all_events * (all_at_risk - all_events) / np.maximum(all_at_risk - 1, 1)
    excess = events.sum(axis=1) - shares @ all_events
    return np.vstack([excess, np.diag(shares @ weights) - shares * weights @ shares.T])


def log_rank(sums: Floats) -> Json | None:
    """None if there is nothing to compare."""
    strengths, directions = np.linalg.eigh(sums[1:])
    if not (are_real := strengths > 1e-9 * max(1, strengths.max(initial=0))).any():
        return None
    parts = (sums[0] @ directions[:, are_real]) ** 2 / strengths[are_real]
    return {"chiSquared": float(parts.sum()), "degreesOfFreedom": len(parts)}
