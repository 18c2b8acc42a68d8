"""Fits a profile to the record of a run."""

from collections import Counter
from statistics import median

import numpy as np

from apodotiko.engine.records import InvocationRecord, RoundRecord
from apodotiko.errors import InputError
from apodotiko.resources.problems import validated
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.simulator.profile import Profile


def fit_durations(samples: list[float], seconds: list[float]) -> tuple[float, float, float]:
    """fixed, per sample and sigma of `(fixed + perSample * samples) * lognormal`, by least squares on logarithms."""
    sizes, logs = np.array(samples), np.log(seconds)
    # An offset is the fixed part in samples' worth. If all fits are one size, the first, which is none, wins.
    offsets = np.array([0, *np.geomspace(sizes.min() / 1000, sizes.max() * 1000, 400)])
    spreads = [np.std(logs - np.log(sizes + offset)) for offset in offsets]
    offset = offsets[np.argmin(np.round(spreads, 9))]
    per_sample = float(np.exp(np.mean(logs - np.log(sizes + offset))))
    return float(offset * per_sample), per_sample, float(min(spreads))


def fit_profile(run: StoredRun) -> Profile:
    state = run.checkpoint.state
    fits = [fit for fit in run.fits() if fit.outcome in ("answered", "error", "fatal", "timeout")]
    answered = [fit for fit in fits if fit.outcome == "answered"]
    sizes = Counter(client.member.hardware for client in state.clients.values())
    prices = {client.member.hardware: client.member for client in state.clients.values()}
    classes = []
    for hardware, size in sorted(sizes.items()):
        own = [fit for fit in answered if fit.hardware == hardware]
        if not own:
            raise InputError(f"{run.folder}: no client of the class {hardware} has finished a fit; let it train longer")
        work = [fit.trained_samples * state.spec.simulation.work_factor for fit in own]
        fixed, per_sample, sigma = fit_durations(work, [fit.duration_seconds for fit in own])
        figures = {
            "share": size / len(state.clients),
            "fixedSeconds": fixed,
            "secondsPerSample": per_sample,
            "sigma": sigma,
            "usdPerSecond": prices[hardware].usd_per_second,
            "usdPerInvocation": prices[hardware].usd_per_invocation,
        }
        classes.append({"name": hardware} | _rounded(figures))
    transfer = _overhead([fit for fit in answered if not fit.cold])
    figures = {
        "coldStartSeconds": max(0.0, _overhead([fit for fit in answered if fit.cold]) - transfer),
        "keepWarmSeconds": next((pool.template.keep_warm_seconds for pool in state.spec.client_pools), 600),
        "transferSeconds": transfer,
        "foldSeconds": median([it.folded_at - it.closed_at for it in run.records(RoundRecord)] or [0]),
        "failureRate": sum(fit.outcome in ("error", "fatal") for fit in fits) / max(1, len(fits)),
        "dropOutRate": sum(fit.outcome == "timeout" for fit in fits) / max(1, len(fits)),
    }
    return validated(Profile, {"classes": classes} | _rounded(figures))


def _overhead(fits: list[InvocationRecord]) -> float:
    overheads = [fit.ended_at - fit.began_at - fit.waited_seconds - fit.duration_seconds for fit in fits]
    return max(0.0, median(overheads or [0.0]))


def _rounded(figures: dict[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.4g}") for name, value in figures.items()}
