"""The usual methods of demography, as baselines. Arrays are (year, age), and forecasts (step, age)."""

import numpy as np


def drift(series: np.ndarray, horizon: int) -> np.ndarray:
    """A random walk with drift, along the first axis."""
    slope = (series[-1] - series[0]) / (len(series) - 1)
    return series[-1] + np.multiply.outer(np.arange(1, horizon + 1), slope)


def _first_component(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    curve = np.linalg.svd(centred, full_matrices=False)[2][0]
    return centred @ curve, curve


def lee_carter(logs: np.ndarray, horizon: int) -> np.ndarray:
    """Lee and Carter (1992), from the fitted last year."""
    index, curve = _first_component(logs - logs.mean(0))
    return logs.mean(0) + np.outer(drift(index, horizon), curve)


def li_lee(logs: np.ndarray, horizon: int) -> np.ndarray:
    """Li and Lee (2005) for (year, outcome, age): a common factor with drift, and an AR(1) factor for each outcome.

    Forecasts start from the last observed year, as theirs do.
    """
    centred = logs - logs.mean(0)
    index, curve = _first_component(centred.mean(1))
    forecast = logs[-1] + np.outer(drift(index, horizon) - index[-1], curve)[:, None]
    for outcome in range(logs.shape[1]):
        own, shape = _first_component(centred[:, outcome] - np.outer(index, curve))
        slope, constant = np.polyfit(own[:-1], own[1:], 1)
        path = [own[-1]]
        for _ in range(horizon):
            path.append(constant + min(slope, 1.0) * path[-1])
        forecast[:, outcome] += np.outer(path[1:] - own[-1], shape)
    return forecast


def _poisson_fit(deaths: np.ndarray, exposures: np.ndarray, start: tuple | None = None) -> tuple:
    """Brouhns, Denuit and Vermunt (2002), by Newton steps in turn. A slight ridge serves ages with no deaths."""
    level = np.log((deaths.sum(0) + 0.5) / exposures.sum(0))
    level, index, curve = start or (level, np.linspace(0.3, -0.3, len(deaths)), np.ones(deaths.shape[1]))

    def expected() -> np.ndarray:
        return exposures * np.exp(level + np.outer(index, curve))

    for _ in range(100 if start is None else 15):
        level = level + np.log((deaths.sum(0) + 0.1) / (expected().sum(0) + 0.1))
        index = index + (deaths - expected()) @ curve / (expected() @ curve**2)
        curve = curve + (index @ (deaths - expected()) - 0.1 * (curve - 1)) / (index**2 @ expected() + 0.1)
        level = level + index.mean() * curve
        index, curve = (index - index.mean()) * curve.mean(), curve / curve.mean()
    return level, index, curve


def poisson_lee_carter(
    deaths: np.ndarray, exposures: np.ndarray, horizon: int, draws: int, random: np.random.Generator
) -> np.ndarray:
    """Draws (draw, step, age) of the rates, with a bootstrap of the deaths and the error of the drift."""
    best, rates = _poisson_fit(deaths, exposures), []
    for _ in range(draws):
        level, index, curve = _poisson_fit(random.poisson(deaths), exposures, best)
        steps = np.diff(index)
        slope = steps.mean() + steps.std(ddof=1) * random.normal() / np.sqrt(len(steps))
        path = index[-1] + np.cumsum(slope + steps.std(ddof=1) * random.normal(size=horizon))
        rates.append(np.exp(level + np.outer(path, curve)))
    return np.array(rates)
