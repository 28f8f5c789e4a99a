"""Calibrate on recent data, compare with the model in use, and apply."""

from typing import TYPE_CHECKING

from pyqtgraph.Qt import QtCore, QtWidgets

from rtdecode.gui import theme
from rtdecode.gui.actions import Actions
from rtdecode.gui.monitor import Monitor
from rtdecode.messages import ModelInfo
from rtdecode.model import Model

if TYPE_CHECKING:
    from rtdecode.calibration.recalibration import Challenge

LONGEST_MINUTES = 60.0
_METHODS = ("auto", "wiener", "volterra", "gaussian", "lowrank", "network", "sta")
_OUTPUTS_LISTED = 4


class CalibratePanel(QtWidgets.QWidget):
    def __init__(self, monitor: Monitor, actions: Actions) -> None:
        super().__init__()
        self._monitor, self._actions = monitor, actions
        self.minutes = QtWidgets.QDoubleSpinBox(minimum=0.5, maximum=LONGEST_MINUTES, decimals=1, suffix=" min")
        self.minutes.setKeyboardTracking(False)
        self.minutes.setValue(monitor.history.seconds / 60)
        self.minutes.valueChanged.connect(lambda minutes: setattr(monitor.history, "seconds", minutes * 60))
        self.method = theme.chooser()
        self.method.addItems(["as in use", *_METHODS])
        self.start, self.apply, self.discard = map(QtWidgets.QPushButton, ("Calibrate", "Apply", "Discard"))
        self.start.clicked.connect(self._start)
        self.apply.clicked.connect(actions.apply_calibration)
        self.discard.clicked.connect(actions.discard_calibration)
        self.start.setProperty("role", "advised")
        self._held, self.message = theme.Label(role="dim", fit="elide"), theme.Label(fit="wrap")
        self.message.setAlignment(QtCore.Qt.AlignmentFlag.AlignTop)
        self._bar = QtWidgets.QProgressBar(maximum=1000, textVisible=False)
        self.current_score, self.new_score = theme.Label(role="figure"), theme.Label(role="figure")
        self._by_output = [theme.Label(role="dim", fit="wrap") for _ in range(2)]
        settings = QtWidgets.QFormLayout()
        settings.setFieldGrowthPolicy(QtWidgets.QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        settings.addRow("On the last", self.minutes)
        settings.addRow("Method", self.method)
        buttons = theme.row(self.apply, self.discard)
        self.setLayout(theme.column(settings, self._held, self.start, self._bar, self._scores(), buttons, self.message))
        self.message.setSizePolicy(QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Ignored)
        self.layout().setStretchFactor(self.message, 1)
        self.layout().setSpacing(10)

    def _scores(self) -> QtWidgets.QLayout:
        tiles = []
        figures = (self.current_score, self.new_score)
        for title, figure, detail in zip(("Current", "New"), figures, self._by_output, strict=True):
            tiles.append(QtWidgets.QFrame())
            tiles[-1].setProperty("role", "tile")
            tiles[-1].setLayout(
                theme.column(theme.Label(f"{title}, held-out R²", "dim", "elide"), figure, detail, None)
            )
            tiles[-1].layout().setContentsMargins(12, 6, 6, 6)
        scores = theme.row(*tiles)
        for index in range(2):
            scores.setStretch(index, 1)
        return scores

    def _start(self) -> None:
        self._actions.calibrate(self.method.currentText() if self.method.currentIndex() else None)
        self.refresh()

    def refresh(self) -> None:
        history, job = self._monitor.history, self._actions.calibration
        running = bool(job and job.running)
        result = job.result if job and not running else None
        streamed = bool(self._monitor.timeline.stimulus)
        held = theme.minutes(min(history.duration, history.seconds))
        self._held.display(f"{held} of data is held." if streamed else "No true stimulus is being streamed.")
        self.method.setItemText(0, "as in use" if self._actions.model else "default")
        self.start.setEnabled(streamed and not running and self._actions.has_current_model)
        self.apply.setEnabled(result is not None)
        self.discard.setEnabled(job is not None)
        self.discard.setText("Cancel" if running else "Discard")
        self._bar.setValue(round(1000 * job.fraction) if job and running else 0)
        self._show_scores(result)
        if not job:
            self.message.display(
                "The fit runs in the background. Both models are then scored on the last fifth of the data, "
                "which neither was fitted to. Nothing changes until you apply.",
                theme.DIM,
            )
        elif result:
            self.message.display("\n\n".join([result.verdict, describe(result.model), *result.model.notes]))
        else:
            self.message.display(job.stage if running else job.error, "" if running else theme.YELLOW)

    def _show_scores(self, result: "Challenge | None") -> None:
        scores = (result.current_score, result.score) if result else (None, None)
        names = result.model.output_names if result else ()
        for figure, detail, score in zip((self.current_score, self.new_score), self._by_output, scores, strict=True):
            wins = result is not None and result.better == (figure is self.new_score)
            figure.display(theme.number(score.mean_r2, 3) if score else theme.NONE, theme.SKY if score and wins else "")
            listed = zip(names, score.r2, strict=True) if score and 1 < len(names) <= _OUTPUTS_LISTED else ()
            detail.display("\n".join(f"{theme.shortened(name, 14)}  {theme.number(r2, 3)}" for name, r2 in listed))
            detail.setVisible(bool(detail.text()))


def describe(model: Model | ModelInfo) -> str:
    timing = ", ".join(f"{name} {getattr(model, name) * 1e3:g} ms" for name in ("bin", "window", "delay"))
    return f"{model.method}: {timing}"
