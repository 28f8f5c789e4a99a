"""First-order kernels: the scaled spike-triggered average, and the Wiener kernels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtdecode.calibration import loops, moments
from rtdecode.calibration.problem import Entries, Fit, Problem
from rtdecode.calibration.solver import (
    FINAL_TOLERANCE,
    SEARCH_TOLERANCE,
    Penalty,
    Progress,
    Rows,
    Solution,
    Steps,
    best_penalty,
    dot,
    ratio,
    solve,
)


def apply_kernels(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """(components, units * lags) weights to (bins, components) estimates."""
    signal = np.zeros((problem.spikes.n_bins + problem.window, len(weights)))
    kernels = np.ascontiguousarray(weights.T).reshape(problem.n_units, -1)
    loops.first_order(*problem.entries, kernels, signal.ravel(), len(weights), False)
    return signal[: problem.spikes.n_bins]


def correlate(problem: Problem, signal: np.ndarray) -> np.ndarray:
    """The transpose of ``apply_kernels``."""
    columns = signal.shape[1]
    kernels = np.zeros((problem.n_units, problem.window * columns))
    loops.first_order(*problem.entries, kernels, padded(signal, problem.window), columns, True)
    return kernels.reshape(-1, columns).T


def padded(signal: np.ndarray, window: int) -> np.ndarray:
    return np.concatenate([signal.ravel(), np.zeros(window * signal.shape[1])])


def as_kernels(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """(components, units * lags) weights in the layout of ``Model.kernels``."""
    return weights.T.reshape(problem.n_units, problem.window, -1)


def unit_covariances(problem: Problem, by_unit: Entries) -> np.ndarray:
    """(units, lags, lags): each unit's two-point function, about its mean."""
    products = np.zeros((problem.n_units, problem.window))
    loops.autocorrelate(*by_unit, products)
    n_bins, lags = problem.spikes.n_bins, np.arange(problem.window)
    # Centring each train exactly, ends included, keeps the matrices positive.
    ends = [problem.spikes.between(0, problem.window), problem.spikes.between(n_bins - problem.window, n_bins)]
    outer = ends[0].dense(problem.n_units).astype(np.float64) + ends[1].dense(problem.n_units)[::-1]
    levels = problem.levels[:, np.newaxis]
    covariance = (products + levels * (np.cumsum(outer, axis=0) - outer).T - (n_bins + lags) * levels**2) / n_bins
    return covariance[:, np.abs(lags[:, np.newaxis] - lags)]


def typical_weight(problem: Problem, window: int) -> float:
    """The λ of a prior under which Poisson spikes would explain half of the stimulus."""
    return float(problem.levels.sum()) * window


class FirstOrder:
    """The ``System`` of the Wiener kernels. ``covariance`` holds blocks along the diagonal of that of the window."""

    def __init__(self, problem: Problem, covariance: np.ndarray, penalty: Penalty) -> None:
        self._problem, self._covariance = problem, covariance
        self._penalty = penalty.weight(typical_weight(problem, problem.window)) * penalty.shape(problem.window)

    @cached_property
    def _inverse(self) -> np.ndarray:
        penalty = np.kron(np.eye(self._covariance.shape[1] // self._problem.window), self._penalty)
        return np.linalg.inv(self._problem.n_rows * self._covariance + penalty)

    def forward(self, weights: np.ndarray) -> np.ndarray:
        return apply_kernels(self._problem, weights)

    def transpose(self, signal: np.ndarray) -> np.ndarray:
        return correlate(self._problem, signal)

    def penalise(self, weights: np.ndarray) -> np.ndarray:
        return (weights.reshape(-1, self._problem.window) @ self._penalty).reshape(weights.shape)

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        blocks = self._inverse @ gradient.T.reshape(len(self._inverse), -1, len(gradient))
        return blocks.reshape(-1, len(gradient)).T


@dataclass(frozen=True)
class Wiener:
    """The first-order solution, which every other method starts from."""

    fit: Fit
    penalty: Penalty
    covariance: np.ndarray  # (1, units * lags, units * lags), or (units, lags, lags) for a large problem
    trained: np.ndarray  # (components, units * lags) weights without the validation fold
    final: np.ndarray  # the same from every row


def fit_wiener(problem: Problem, progress: Progress) -> Wiener:
    small = problem.n_units * problem.window <= moments.MAX_UNKNOWNS
    return (_by_normal_equations if small else _by_conjugate_gradients)(problem, progress)


def _by_normal_equations(problem: Problem, progress: Progress) -> Wiener:
    steps, typical = Steps(progress, "Fitting wiener", 10), typical_weight(problem, problem.window)
    steps()
    folds = moments.Folds.of(problem)

    def error(penalty: Penalty) -> float:
        steps()
        return folds.error(penalty, typical, problem.window)

    penalty = best_penalty(error, Penalty(), problem.window, 1e-6)
    matrix = penalty.weight(typical) * penalty.shape(problem.window)
    trained, trained_bias = folds.splits[-1][0].solve(matrix)
    final, bias = folds.whole.solve(matrix)
    validation = apply_kernels(problem, trained.T)[problem.validation] + trained_bias
    fit = _wiener_fit(problem, penalty, final.T, bias, validation)
    return Wiener(fit, penalty, folds.whole.scatter()[np.newaxis] / problem.n_rows, trained.T, final.T)


def _by_conjugate_gradients(problem: Problem, progress: Progress) -> Wiener:
    steps, rows = Steps(progress, "Fitting wiener", 100), Rows(problem.training)
    steps()
    covariance = unit_covariances(problem, problem.entries_by_unit())
    weights = np.zeros((problem.n_components, problem.n_units * problem.window))
    tried: dict[Penalty, tuple[float, np.ndarray, np.ndarray]] = {}

    def error(penalty: Penalty) -> float:
        start = min(tried.values(), key=lambda each: each[0])[1] if tried else weights
        system = FirstOrder(problem, covariance, penalty)
        solution = solve(system, problem.target, rows, start, steps, SEARCH_TOLERANCE)
        validation = solution.estimate[problem.validation]
        tried[penalty] = problem.validation_error(validation), solution.weights, validation
        return tried[penalty][0]

    penalty = best_penalty(error, Penalty(0, problem.window.bit_length() // 3), problem.window, 1e-4)
    _, trained, validation = tried[penalty]
    system = FirstOrder(problem, covariance, penalty)
    final = solve(system, problem.target, Rows(problem.usable), trained, steps, FINAL_TOLERANCE)
    fit = _wiener_fit(problem, penalty, final.weights, final.bias, validation)
    return Wiener(fit, penalty, covariance, trained, final.weights)


def _wiener_fit(
    problem: Problem, penalty: Penalty, weights: np.ndarray, bias: np.ndarray, validation: np.ndarray
) -> Fit:
    return Fit(
        method="wiener",
        weights={"bias": bias, "kernels": as_kernels(problem, weights)},
        validation=validation,
        note=f"First-order kernels: {penalty.describe(typical_weight(problem, problem.window))}.",
    )


def fit_sta(problem: Problem) -> Fit:
    """Each unit's spike-triggered average of the centred stimulus, times one least-squares scale a component."""

    def scaled(rows: Rows) -> Solution:
        target = rows.centred(problem.target)
        averages = correlate(problem, target) / np.repeat(problem.levels * rows.count, problem.window)
        estimate = apply_kernels(problem, averages)
        centred = rows.centred(estimate).T
        scale = ratio(dot(centred, target.T), dot(centred, centred))
        bias = rows.mean(problem.target - scale * estimate)
        return Solution(scale[:, np.newaxis] * averages, bias, scale * estimate + bias)

    final = scaled(Rows(problem.usable))
    return Fit(
        method="sta",
        weights={"bias": final.bias, "kernels": as_kernels(problem, final.weights)},
        validation=scaled(Rows(problem.training)).estimate[problem.validation],
        note="First-order kernels: the spike-triggered average, scaled.",
    )
