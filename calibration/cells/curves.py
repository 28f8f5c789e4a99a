"""ROC area, and the Weibull curve of accuracy against stimulus strength."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import rankdata

_MOST_LAPSES = 0.4
_LEAST_GAIN = 4.0  # in log likelihood over guessing; chance passes it about once in 20 with three free parameters


def roc_area(scores: np.ndarray, labels: np.ndarray) -> float:
    """The chance that a trial labelled 1 scores above one labelled 0, with ties as half."""
    ones, zeros = np.sum(labels == 1), np.sum(labels == 0)
    if not ones or not zeros:
        return math.nan
    return float((rankdata(scores)[labels == 1].sum() - ones * (ones + 1) / 2) / (ones * zeros))


class Weibull(NamedTuple):
    """``correct = 1/2 + (1/2 − lapse) · (1 − exp(−(strength / threshold)^slope))``: 82% at threshold, with no lapse."""

    threshold: float
    slope: float
    lapse: float

    def __call__(self, strength: np.ndarray) -> np.ndarray:
        return 0.5 - (0.5 - self.lapse) * np.expm1(-((strength / self.threshold) ** self.slope))


def fit_weibull(strengths: np.ndarray, correct: np.ndarray, trials: np.ndarray) -> Weibull | None:
    """By maximum likelihood, from the number correct at each strength.

    None when the data cannot place the threshold: under three strengths above zero, no better than guessing, or
    a threshold far outside the strengths shown.
    """
    strengths, correct, trials = (each[strengths > 0] for each in (strengths, correct, trials))
    if len(strengths) < 3:
        return None

    def curve(parameters: np.ndarray) -> Weibull:
        return Weibull(math.exp(parameters[0]), math.exp(parameters[1]), float(parameters[2]))

    def cost(parameters: np.ndarray) -> float:
        chance = np.minimum(curve(parameters)(strengths), 1 - 1e-9)
        return -float(correct @ np.log(chance) + (trials - correct) @ np.log1p(-chance))

    low, high = np.log([strengths.min() / 2, strengths.max() * 2])
    bounds = [(low, high), (math.log(0.5), math.log(5)), (0, _MOST_LAPSES)]
    fits = (minimize(cost, [math.log(strength), 0.3, 0.02], bounds=bounds) for strength in strengths)
    best = min(fits, key=lambda fit: fit.fun)
    if trials.sum() * math.log(2) - best.fun < _LEAST_GAIN or not low + 1e-3 < best.x[0] < high - 1e-3:
        return None
    return curve(best.x)
