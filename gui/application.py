"""Runs the window as a program."""

import contextlib
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from types import TracebackType

import psutil
from pyqtgraph.Qt import QtCore, QtWidgets

from rtdecode.gui import painting
from rtdecode.gui.actions import Notice
from rtdecode.gui.layout import Layout
from rtdecode.gui.pictures import save_picture
from rtdecode.gui.window import Window
from rtdecode.transport import Address

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
_HARMLESS = ("propagateSizeHints", "XDG_RUNTIME_DIR")


def make_application() -> QtWidgets.QApplication:
    QtCore.qInstallMessageHandler(_print_qt_message)
    application = QtWidgets.QApplication(["rtdecode"])
    application.setStyle("Fusion")
    application.setQuitOnLastWindowClosed(False)
    return application


def _print_qt_message(_kind: object, _context: object, message: str) -> None:
    if not any(word in message for word in _HARMLESS):
        print(message, file=sys.stderr, flush=True)


def stand_back() -> None:
    """When the processor is short, the display drops frames and the engine keeps its time."""
    with contextlib.suppress(psutil.Error):
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if sys.platform == "win32" else 5)


def layout_path() -> Path:
    folder = QtCore.QStandardPaths.writableLocation(QtCore.QStandardPaths.StandardLocation.GenericConfigLocation)
    return Path(folder) / "rtdecode" / "layout.json"


def run(
    address: Address,
    keys: Path | None,
    *,
    say: Callable[[str], None],
    seconds: float | None = None,
    screenshot: Path | None = None,
    span: float | None = None,
    size: tuple[int, int] | None = None,
) -> None:
    """Show the window until it is closed, a signal asks to stop, or ``seconds`` pass."""
    painting.warm_up()
    application = make_application()
    # A scripted run neither depends on the user's layout nor disturbs it.
    remembers = seconds is None and screenshot is None and application.platformName() != "offscreen"
    layout = Layout.read(layout_path()) if remembers else Layout()
    layout.span = span or layout.span
    window = Window(address, keys, layout)
    if size or application.platformName() == "offscreen":
        window.resize(*size or (1366, 768))
    window.show()
    stand_back()
    _survive_errors(window)
    _wait(application, window, seconds, say)
    try:
        if screenshot:
            save_picture(window.grab(), screenshot)
    finally:
        if remembers:
            window.current_layout().write(layout_path())
        window.close()
        for notice in window.session.notices:
            say(notice.text)


def _wait(
    application: QtWidgets.QApplication, window: Window, seconds: float | None, say: Callable[[str], None]
) -> None:
    # KeyboardInterrupt cannot pass through Qt's loop, so a signal only leaves a note.
    received: list[int] = []
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT]
    handlers = {number: signal.signal(number, lambda number, _: received.append(number)) for number in heeded}
    began = time.monotonic()

    def check() -> None:
        if received or not window.isVisible() or (seconds is not None and time.monotonic() - began >= seconds):
            application.exit()

    timer = QtCore.QTimer()
    timer.timeout.connect(check)
    timer.start(50)
    say(f"Showing the engine at {window.monitor.address}.")
    application.exec()
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _survive_errors(window: Window) -> None:
    """PyQt aborts on an error in a slot. That would end the recording for the sake of a plot."""
    reported: set[str] = set()

    def report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if (place := "".join(traceback.format_tb(trace))) not in reported:
            reported.add(place)
            traceback.print_exception(kind, error, trace)
            window.session.notices.append(Notice(f"The display met an error, and may be wrong: {error!r}", failed=True))

    sys.excepthook = report
