"""The exact epsilon of Gaussian mechanisms, for a training's budget and a site's.

Releases with noise multipliers z1, z2, ... together reveal as much as one with the multiplier 1 / sqrt(cost), where the
cost is the sum of 1 / z^2. That holds even if each multiplier is chosen after seeing the earlier releases, as long as
the cost stays within a limit that was fixed beforehand.
"""

# The library's own is too coarse for a budget to hold a whole number of releases.
_TOLERANCE = 1e-15


def cost_of(noise_multiplier: float) -> float:
    return noise_multiplier**-2


def epsilon_of(cost: float, delta: float) -> float:
    import dp_accounting  # It loads scipy, which takes a second and 70 MiB.

    return float(dp_accounting.get_epsilon_gaussian(cost**-0.5, delta, _TOLERANCE)) if cost > 0 else 0.0


def most_cost(epsilon: float, delta: float) -> float:
    import dp_accounting

    return cost_of(float(dp_accounting.get_sigma_gaussian(epsilon, delta, _TOLERANCE)))
