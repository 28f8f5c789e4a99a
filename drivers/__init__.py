"""Rigs, simulators, replay, spike detection and outputs. Only the names in ``__all__`` are supported."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Block", "SpikeDetector", "Stream"]

if TYPE_CHECKING:
    from rtdecode.drivers.detector import SpikeDetector
    from rtdecode.drivers.source import Block, Stream

# Imported on first use, so that a driver that detects nothing starts without loading numba.
_MODULES = {"Block": "source", "SpikeDetector": "detector", "Stream": "source"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
