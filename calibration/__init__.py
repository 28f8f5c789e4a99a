"""Fit, select, judge and report. The names in ``__all__`` are supported; the modules behind them are private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["calibrate", "mirrored_pair"]

if TYPE_CHECKING:
    from rtdecode.calibration.fitting import calibrate
    from rtdecode.calibration.mirror import mirrored_pair

# Imported on first use, so that fitting does not load matplotlib, nor scoring the solvers.
_MODULES = {
    "calibrate": "fitting",
    "mirrored_pair": "mirror",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rtdecode.calibration' has no attribute {name!r}")
    return getattr(import_module(f"rtdecode.calibration.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
