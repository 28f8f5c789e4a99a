"""Where ``rtdecode output`` sends its values, and the UDP sink."""

import socket
from collections.abc import Sequence
from importlib import import_module
from typing import Protocol

from rtdecode.errors import InputError, listing, suggest

# Each module has ``open_sink(target, names, trigger) -> Sink``.
_MODULES = {"udp": "sink", "lsl": "lsl_sink", "nidaq": "nidaq_sink", "open-ephys": "open_ephys_sink"}


class Sink(Protocol):
    def write(self, values: Sequence[float]) -> None:
        """Set one value for each name. A trigger is 1 or 0, and is written when it changes."""

    def close(self) -> None: ...


def check_sink(spec: str) -> tuple[str, str]:
    """The two parts of ``KIND:TARGET``, such as ``udp:127.0.0.1:9000``."""
    kind, _, target = spec.partition(":")
    if kind not in _MODULES:
        raise InputError(
            f"{spec!r} is not a sink. Write KIND:TARGET, where KIND is one of {listing(_MODULES)}."
            f"{suggest(kind, _MODULES)}"
        )
    return kind, target.removeprefix("//")


def connect_sink(spec: str, names: Sequence[str], trigger: bool) -> Sink:
    """The sink that ``KIND:TARGET`` names, with one channel for each name."""
    kind, target = check_sink(spec)
    return import_module(f"rtdecode.drivers.{_MODULES[kind]}").open_sink(target, names, trigger)


class UdpSink:
    """One datagram a write: the values as ASCII numbers, separated by spaces and ended by a newline."""

    def __init__(self, host: str, port: int) -> None:
        try:
            self._peer = socket.gethostbyname(host), port
        except (OSError, UnicodeError) as error:
            raise InputError(f"The UDP host {host!r} was not found ({error}). Check its name.") from error
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def write(self, values: Sequence[float]) -> None:
        self._socket.sendto((" ".join(f"{value:.9g}" for value in values) + "\n").encode(), self._peer)

    def close(self) -> None:
        self._socket.close()


def open_sink(target: str, names: Sequence[str], trigger: bool) -> Sink:
    host, _, port = target.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"udp:{target} has no valid port. Write udp:PORT or udp:HOST:PORT.")
    return UdpSink(host or "127.0.0.1", int(port))
