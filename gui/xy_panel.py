"""Two outputs against each other, with a short trail."""

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtWidgets

from rtdecode.gui import theme
from rtdecode.gui.plots import Legend, Plot, titled
from rtdecode.gui.timeline import VALUE, Timeline, Trace
from rtdecode.gui.viewport import SteadyRange, Viewport

_TRAIL_BINS = 20
_RANGE_SECONDS = 10.0


class XyPanel(QtWidgets.QWidget):
    def __init__(self, timeline: Timeline, viewport: Viewport) -> None:
        super().__init__()
        self._timeline, self._viewport = timeline, viewport
        self._plot, legend = Plot(), Legend()
        self._ranges = SteadyRange(), SteadyRange()
        self._drawn: object = None
        legend.display([("True stimulus (ring)", theme.TRUTH), ("Estimate (dot)", theme.ESTIMATE)])
        self._plot.getViewBox().setBackgroundColor(theme.PANEL)
        for angle in (0, 90):
            self._plot.addItem(pg.InfiniteLine(0, angle, pen=theme.LINE))
        self.trails = [
            pg.PlotCurveItem(pen=pg.mkPen(c, width=2), antialias=True) for c in (theme.TRUTH, theme.ESTIMATE)
        ]
        self._heads = [
            pg.ScatterPlotItem(size=22, pen=pg.mkPen(theme.TRUTH, width=3), brush=None),
            pg.ScatterPlotItem(size=14, pen=None, brush=theme.ESTIMATE),
        ]
        for item in (*self.trails, *self._heads):
            self._plot.addItem(item)
        self.setLayout(theme.column(legend, self._plot))

    def draw(self, x: Trace, y: Trace) -> None:
        """The moment at the right edge of the time plots."""
        timeline, end = self._timeline, self._viewport.origin + self._viewport.end
        if (picture := (end, x, y, self.size())) == self._drawn:
            return
        self._drawn = picture
        self._plot.name_axes(titled(x.name, x.unit), titled(y.name, y.unit))
        if x.output is None or y.output is None:
            times = timeline.truth(x, end - _RANGE_SECONDS, end)[0]
            estimate = np.zeros((0, 2))
        else:
            times, rows = timeline.estimates.between(end - _RANGE_SECONDS, end)
            estimate = rows[:, VALUE, [x.output, y.output]]
        truth = np.column_stack([self._truth_at(trace, times) for trace in (x, y)])
        paths = [points[np.isfinite(points).all(axis=1)] for points in (truth, estimate)]
        for points, trail, head in zip(paths, self.trails, self._heads, strict=True):
            trail.setData(*points[-_TRAIL_BINS:].T)
            head.setData(*points[-1:].T)
        if len(points := np.concatenate(paths)):
            self._frame(points, same_scale=x.unit == y.unit)

    def _truth_at(self, trace: Trace, times: np.ndarray) -> np.ndarray:
        if len(times):
            starts, values, step = self._timeline.truth(trace, times[0], times[-1])
            if len(starts):
                index = np.maximum(starts.searchsorted(times, "right") - 1, 0)
                return np.where(np.abs(times - starts[index]) < 2 * step, values[index], np.nan)
        return np.full(len(times), np.nan)

    def _frame(self, points: np.ndarray, same_scale: bool) -> None:
        x, y = (limits.fit(axis.min(), axis.max()) for limits, axis in zip(self._ranges, points.T, strict=True))
        view = self._plot.getViewBox()
        comparable = same_scale and 0.2 < (x[1] - x[0]) / (y[1] - y[0]) < 5
        if comparable != bool(view.state["aspectLocked"]):
            view.setAspectLocked(comparable)
        view.setRange(xRange=x, yRange=y, padding=0)
