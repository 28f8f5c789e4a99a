"""``open-ephys:LINE``, or ``open-ephys:LINE@HOST:PORT``: a TTL line, through the Network Events plugin."""

import re
import sys
from collections.abc import Sequence

import zmq

from rtdecode.drivers.sink import Sink
from rtdecode.drivers.tcp import Endpoint
from rtdecode.errors import InputError

_PORT = 5556
_PATIENCE_MS = 2000


class OpenEphysSink:
    def __init__(self, line: int, endpoint: Endpoint) -> None:
        self._line, self._endpoint = line, endpoint
        self._socket: zmq.Socket | None = None
        if self._ask("IsAcquiring") == "0":
            print("Open Ephys drops TTLs until you press Play there.", file=sys.stderr)

    def _ask(self, request: str) -> str:
        try:
            if self._socket is None:
                self._socket = zmq.Context.instance().socket(zmq.REQ)
                self._socket.linger, self._socket.rcvtimeo, self._socket.sndtimeo = 0, _PATIENCE_MS, _PATIENCE_MS
                self._socket.req_relaxed = self._socket.req_correlate = 1  # Ctrl-C may cut a request short
                self._socket.connect(f"tcp://{self._endpoint}")
            self._socket.send_string(request)
            reply = self._socket.recv().decode(errors="replace")
        except zmq.ZMQError as error:
            self.close()  # or the request would wait in the queue, and set the line long after its time
            raise InputError(
                f"No Network Events plugin answers at {self._endpoint}. Add one to the signal chain in Open Ephys, "
                "and give its port: open-ephys:LINE@HOST:PORT."
            ) from error
        return reply

    def write(self, values: Sequence[float]) -> None:
        setting = f"Line={self._line} State={int(values[0] != 0)}"
        reply = self._ask(f"TTL {setting}")
        # An older plugin ignores these keys, sets its line 1 low, and still says that it has handled them.
        if reply.strip() != f"TTLHandled: {setting}":
            raise InputError(
                f"Open Ephys answered {reply[:100]!r} to `TTL {setting}`. "
                "Check that the port is that of Network Events, version 0.2.1 or later."
            )

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None


def open_sink(target: str, names: Sequence[str], trigger: bool) -> Sink:
    line, _, address = target.partition("@")
    if not (re.fullmatch(r"[0-9]{1,3}", line) and 1 <= int(line) <= 256):
        raise InputError(f"open-ephys:{target} has no TTL line from 1 to 256. Write open-ephys:1@127.0.0.1:{_PORT}.")
    if not trigger or len(names) != 1:
        raise InputError("A TTL line carries one trigger, not a value. Give a threshold, on one output.")
    return OpenEphysSink(int(line), Endpoint.parse(address, _PORT))
