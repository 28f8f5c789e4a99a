"""Static curves: the rate against the generator signal, and against a direction."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, ndtr

SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sigmoid": expit,
    "gaussian": lambda z: np.exp(-0.5 * z**2),
    "cumulative normal": ndtr,
}
_POINTS = 25
_SECTORS = 16


class Measured(NamedTuple):
    """The mean rate in groups of bins."""

    at: np.ndarray
    rate: np.ndarray
    bins: np.ndarray  # in each group

    @classmethod
    def of(cls, groups: np.ndarray, values: np.ndarray, rate: np.ndarray) -> "Measured":
        sizes = np.bincount(groups)
        used = sizes > 0
        at, means = (np.bincount(groups, each)[used] / sizes[used] for each in (values, rate))
        return cls(at, means, sizes[used])


class Nonlinearity(NamedTuple):
    """``rate = baseline + height · shape((signal − centre) / width)``, with the signal in SDs."""

    shape: str
    baseline: float
    height: float
    centre: float
    width: float

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return self.baseline + self.height * SHAPES[self.shape]((signal - self.centre) / self.width)


def measure_nonlinearity(signal: np.ndarray, rate: np.ndarray) -> Measured:
    """In groups of equal size, with the outer two split further because the curve bends most in the tails."""
    shares = np.concatenate([[0.01], np.arange(1, _POINTS) / _POINTS, [0.99]])
    return Measured.of(np.searchsorted(np.quantile(signal, shares), signal), signal, rate)


def fit_nonlinearity(measured: Measured) -> Nonlinearity:
    """The shape that fits best, by least squares."""
    top, weights = measured.rate.max(), np.sqrt(measured.bins / measured.bins.sum())

    def fit(shape: str) -> tuple[float, Nonlinearity]:
        def residuals(parameters: np.ndarray) -> np.ndarray:
            return weights * (Nonlinearity(shape, *parameters)(measured.at) - measured.rate / top)

        result = least_squares(residuals, [0.05, 1, 1, 1], bounds=([0, 0, -10, 0.02], [1, 20, 10, 20]), ftol=1e-4)
        baseline, height, centre, width = result.x.tolist()
        return result.cost, Nonlinearity(shape, baseline * top, height * top, centre, width)

    return min(map(fit, SHAPES))[1]


class Tuning(NamedTuple):
    """``rate = baseline + depth · cos(direction − preferred)``."""

    preferred: float  # radians, from 0 to 2π
    baseline: float
    depth: float
    r2: float  # of the measured curve
    measured: Measured

    def __call__(self, direction: np.ndarray) -> np.ndarray:
        return self.baseline + self.depth * np.cos(direction - self.preferred)


def fit_tuning(direction: np.ndarray, rate: np.ndarray) -> Tuning | None:
    """Cosine tuning by least squares; None with under three directions."""
    # Sectors are centred on the usual directions of an experiment, and wrap with them.
    half = math.pi / _SECTORS
    direction = (direction + half) % math.tau - half
    measured = Measured.of(((direction + half) / (2 * half)).astype(np.int64), direction, rate)
    if len(measured.at) < 3 or not np.ptp(measured.rate):
        return None
    design = np.column_stack([np.ones(len(direction)), np.cos(direction), np.sin(direction)])
    baseline, cosine, sine = np.linalg.lstsq(design, rate, rcond=None)[0].tolist()
    tuning = Tuning(math.atan2(sine, cosine) % math.tau, baseline, math.hypot(cosine, sine), math.nan, measured)
    return tuning._replace(r2=float(1 - np.mean((tuning(measured.at) - measured.rate) ** 2) / measured.rate.var()))
