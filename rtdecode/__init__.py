"""A real-time spike decoder. The names in ``__all__`` are supported; the modules behind them are private."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["Decoder", "Estimate", "Flags", "InputError", "Model", "Recording", "Sender", "load", "subscribe"]

if TYPE_CHECKING:
    from rtdecode.client import subscribe
    from rtdecode.decoder import Decoder
    from rtdecode.errors import InputError
    from rtdecode.formats import load
    from rtdecode.model import Model
    from rtdecode.recording import Recording
    from rtdecode.sender import Sender
    from rtdecode.wire import Estimate, Flags

# Imported on first use, so that a driver or a client starts without loading numba.
_MODULES = {
    "Decoder": "decoder",
    "Estimate": "wire",
    "Flags": "wire",
    "InputError": "errors",
    "Model": "model",
    "Recording": "recording",
    "Sender": "sender",
    "load": "formats",
    "subscribe": "client",
}

# In a checkout, calibration/, drivers/ and gui/ lie beside this folder instead of inside it.
if not (Path(__file__).parent / "calibration").is_dir():
    __path__.append(str(Path(__file__).parent.parent))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rtdecode' has no attribute {name!r}")
    return getattr(import_module(f"rtdecode.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
