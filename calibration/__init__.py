"""Fit, select, judge and report. The names in ``__all__`` are supported; the modules behind them are private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "acausal_limit",
    "accuracy_by_delay",
    "calibrate",
    "challenge",
    "check",
    "coherence",
    "kernel_bands",
    "mirrored_pair",
    "score",
    "second_order_gain",
    "unit_contributions",
    "write_report",
]

if TYPE_CHECKING:
    from rtdecode.calibration.checks import check
    from rtdecode.calibration.contributions import unit_contributions
    from rtdecode.calibration.diagnostics import acausal_limit, accuracy_by_delay, kernel_bands
    from rtdecode.calibration.fitting import calibrate
    from rtdecode.calibration.judging import score, second_order_gain
    from rtdecode.calibration.mirror import mirrored_pair
    from rtdecode.calibration.recalibration import challenge
    from rtdecode.calibration.report import write_report
    from rtdecode.calibration.spectra import coherence

# Imported on first use, so that fitting does not load matplotlib, nor scoring the solvers.
_MODULES = {
    "acausal_limit": "diagnostics",
    "accuracy_by_delay": "diagnostics",
    "calibrate": "fitting",
    "challenge": "recalibration",
    "check": "checks",
    "coherence": "spectra",
    "kernel_bands": "diagnostics",
    "mirrored_pair": "mirror",
    "score": "judging",
    "second_order_gain": "judging",
    "unit_contributions": "contributions",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rtdecode.calibration' has no attribute {name!r}")
    return getattr(import_module(f"rtdecode.calibration.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
