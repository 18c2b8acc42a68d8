"""How much each client can train in a given time, from the fits that it has reported."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import median

from apodotiko.engine.state import ClientState

# Where the fixed part of a fit takes most of its time, less work would save little.
_LEAST_WORK_TO_FIXED = 0.5
_MOST_TO_TYPICAL = 4


def fixed_seconds(clients: list[ClientState]) -> float:
    """What a fit on this hardware takes whatever its size: the line through the smallest and the largest fits."""
    fits = sorted((fit for client in clients for fit in client.fits), key=lambda fit: fit.trained_samples)
    ends = fits[: len(fits) // 3 + 1], fits[-(len(fits) // 3 + 1) :]
    small, large = (median(fit.trained_samples for fit in end) for end in ends)
    short, long = (median(fit.duration_seconds for fit in end) for end in ends)
    if large < 2 * small:
        return 0.0
    return min(short, max(0.0, short - small * (long - short) / (large - small)))


def transfer_seconds(clients: Iterable[ClientState]) -> float:
    """A client's shortest wait is the one least likely to hold a cold start."""
    waits = [min(fit.elapsed_seconds - fit.duration_seconds for fit in it.fits) for it in clients if it.fits]
    return max(0.0, median(waits or [0.0]))


class Pace:
    def __init__(self, clients: Iterable[ClientState], seconds: float) -> None:
        measured, groups = [client for client in clients if client.fits], defaultdict(list)
        for client in measured:
            groups[client.member.hardware].append(client)
        self._fixed = {hardware: fixed_seconds(group) for hardware, group in groups.items()}
        self._seconds = max(seconds, median([self._fixed[it.member.hardware] for it in measured] or [0.0]))
        self._own = {client.name: self._affordable(client) for client in measured}
        self._by_hardware = {name: median(self._own[it.name] for it in group) for name, group in groups.items()}
        self._typical = median(self._own.values() or [0.0])

    def samples(self, client: ClientState) -> float:
        """0 until some client has answered. Far more than the others' would drown their changes."""
        samples = self._own.get(client.name) or self._by_hardware.get(client.member.hardware, self._typical)
        return min(samples, _MOST_TO_TYPICAL * self._typical)

    def is_late(self, client: ClientState) -> bool:
        """Whether its hardware cannot answer in time, however little it trains, or has never answered."""
        fixed = self._fixed.get(client.member.hardware)
        return bool(self._fixed) if fixed is None else fixed > (1 + _LEAST_WORK_TO_FIXED) * self._seconds

    def _affordable(self, client: ClientState) -> float:
        fixed = self._fixed[client.member.hardware]
        spent = sum(max(fit.duration_seconds - fixed, 0.1 * fit.duration_seconds) for fit in client.fits)
        seconds = max(self._seconds - fixed, _LEAST_WORK_TO_FIXED * fixed)
        return max(1.0, seconds * sum(fit.trained_samples for fit in client.fits) / spent)
