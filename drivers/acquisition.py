"""From a rig's samples to blocks: detection, the watermark, the stimulus, and every fault of the sample numbers."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from rtdecode.drivers.detection import Detection
from rtdecode.drivers.rig import MAX_BACKLOG, Item, Notify, Samples, Signal, Spikes, Waiting
from rtdecode.drivers.source import Block, Stream

if TYPE_CHECKING:
    from rtdecode.drivers.detector import SpikeDetector

STIMULUS_RATE = 1000.0  # a faster stimulus is averaged down to about this
MAX_SKIP = 10.0  # seconds; a longer jump ahead is taken as a new clock
NOTICEABLE_BACKLOG = 0.25  # seconds
NOTICE_INTERVAL = 2.0  # seconds between messages of one kind


def to_blocks(
    items: Iterable[Item], detection: Detection | None, notify: Notify, clock: Callable[[], float] = time.monotonic
) -> Iterator[Stream | Block]:
    """The source for a rig's items. ``detection`` is None when they hold no voltage."""
    if detection is not None:
        _detector(1e6, 1, Detection())  # Compile before the rig is opened and its buffers start to fill.
    notices = Notices(notify, clock)
    run: Run | None = None
    waiting = None
    try:
        for item in items:
            if isinstance(item, Waiting):
                if item != waiting:
                    notify(item.message)
                waiting = item
            elif isinstance(item, Signal):
                if run is None or run.signal != item:
                    run = Run(item, detection, notices)
                    notify(_describe(item))
                run.stop()
                waiting = None
            elif run is not None and item.count:
                if waiting:
                    notify(f"{run.signal.name} is sending again.")
                    run.stop()
                    waiting = None
                yield from run.convert(item)
            notices.flush()
    finally:
        notices.flush(everything=True)


def _detector(rate: float, channels: int, detection: Detection) -> "SpikeDetector":
    from rtdecode.drivers.detector import SpikeDetector

    return SpikeDetector(rate, channels, **vars(detection))


def _describe(signal: Signal) -> str:
    spikes = f"electrodes: {len(signal.electrodes)}" if signal.electrodes else "its own spikes"
    stimulus = ", ".join(signal.stimulus) or "none"
    return f"Reading {signal.name} at {signal.rate:.10g} Hz; {spikes}; stimulus: {stimulus}."


def ahead_of(numbers: np.ndarray | int, reference: int) -> np.ndarray:
    """How far sample numbers lie after a reference, when either may have wrapped at 32 bits."""
    return (numbers - reference + 2**31) % 2**32 - 2**31  # type: ignore[return-value]


class Notices:
    """Running totals of faults, told at once and then at intervals so that a sick rig cannot flood the terminal."""

    def __init__(self, notify: Notify, clock: Callable[[], float]) -> None:
        self._notify, self._clock = notify, clock
        self._counts: dict[str, int] = {}
        self._told: dict[str, float] = {}
        self._untold: dict[str, str] = {}

    def add(self, kind: str, message: str, count: int = 1) -> None:
        self._counts[kind] = self._counts.get(kind, 0) + count
        self._untold[kind] = f"{message} ({kind} so far: {self._counts[kind]:,})"
        self.flush()

    def flush(self, everything: bool = False) -> None:
        for kind in list(self._untold):
            if everything or self._clock() - self._told.get(kind, -math.inf) >= NOTICE_INTERVAL:
                self._told[kind] = self._clock()
                self._notify(self._untold.pop(kind))


class Averager:
    """Means of successive groups of samples, at about STIMULUS_RATE, whatever the blocks are."""

    def __init__(self, rate: float) -> None:
        self.factor = max(1, round(rate / STIMULUS_RATE))
        self._times = np.zeros(0, np.int64)
        self._values = np.zeros((0, 0))

    def add(self, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When each group that is now complete begins, and its (groups, channels) means."""
        if len(self._times):
            times, values = np.concatenate([self._times, times]), np.concatenate([self._values, values])
        groups = len(times) // self.factor
        used = groups * self.factor
        self._times, self._values = times[used:], values[used:].copy()
        grouped = values[:used].reshape(groups, self.factor, values.shape[1])
        return times[: used : self.factor], grouped.sum(axis=1, dtype=np.float64) / self.factor


class Run:
    """The blocks of one Signal. Ticks are the rig's sample numbers, unwrapped."""

    def __init__(self, signal: Signal, detection: Detection | None, notices: Notices) -> None:
        self.signal, self._notices = signal, notices
        self._detector = _detector(signal.rate, len(signal.electrodes), detection) if detection else None
        self._averager = Averager(signal.rate)
        self._units = {name: index for index, name in enumerate(signal.units or signal.electrodes)}
        self._next: int | None = None  # the tick expected
        self._start = self._watermark = self._stimulus_tick = 0
        self._detector_offset = 0

    def stop(self) -> None:
        """The next samples start a new clock."""
        self._next = None

    def convert(self, samples: Samples) -> Iterator[Stream | Block]:
        signal, received = self.signal, samples
        tick, skipped = self._place(samples)
        dropped = self._backlog_to_drop(samples.count)
        if dropped:
            samples, tick = samples.after(dropped), tick + dropped
        opening = self._next is None
        if opening:
            self._start = self._watermark = tick
            self._stimulus_tick = tick - 1
            yield Stream(
                name=signal.name,
                tick_rate=signal.rate,
                period=signal.period,
                units=tuple(self._units),
                channels=tuple(signal.stimulus),
                start=tick,
                more_units=not signal.electrodes and signal.units is None,
            )
        if opening or skipped or dropped:
            self._averager = Averager(signal.rate)
            if self._detector:
                self._detector_offset = tick - self._detector._interrupt()
        self._next = tick + samples.count
        known = len(self._units)
        if self._detector:
            ticks, units = self._detector.process(samples.voltage)  # type: ignore[arg-type]
            ticks += self._detector_offset
            watermark = self._detector.watermark + self._detector_offset
        else:
            # Around a restart, the rig can still send spikes that are numbered by its old clock.
            reach = 0 if opening else round(MAX_SKIP * signal.rate)
            earliest = tick if dropped else max(self._start, tick - reach)
            ticks, units = self._own_spikes(samples.spikes, samples.first, tick, range(earliest, self._next + reach))
            watermark = self._next - signal.spike_delay
        self._watermark = max(self._watermark, watermark)
        stimulus_ticks, stimulus = self._stimulus(samples, tick)
        yield Block(
            watermark=self._watermark,
            ticks=ticks,
            units=units,
            stimulus_ticks=stimulus_ticks,
            stimulus=stimulus,
            new_units=tuple(self._units)[known:] if len(self._units) > known else (),
            gap=bool(received.lost or skipped or dropped),
        )

    def _place(self, samples: Samples) -> tuple[int, int]:
        """The tick of the first sample, and how many were skipped before it."""
        name, rate = self.signal.name, self.signal.rate
        skipped = 0 if self._next is None else int(ahead_of(samples.first, self._next))
        if not 0 <= skipped <= MAX_SKIP * rate:
            self._notices.add(
                "restarts", f"The sample numbers of {name} jumped by {skipped / rate:+.3f} s: a new clock."
            )
            self._next, skipped = None, 0
        if skipped or samples.lost:
            amount = f"{skipped / rate * 1e3:.1f} ms of data" if skipped else "Data"
            self._notices.add(
                "gaps", f"{amount} from {name} was lost. Lighten the computer's load or send fewer channels."
            )
        return samples.first % 2**32 if self._next is None else self._next + skipped, skipped

    def _backlog_to_drop(self, count: int) -> int:
        rate, usual = self.signal.rate, 2 * self.signal.period
        if count <= (NOTICEABLE_BACKLOG + usual) * rate:
            return 0
        dropped = max(0, count - round((MAX_BACKLOG + usual) * rate))
        message = f"The driver fell {count / rate:.2f} s behind {self.signal.name}"
        if dropped:
            self._notices.add("backlogs cut", f"{message}, and dropped the oldest {dropped / rate:.2f} s.")
        else:
            self._notices.add("backlogs", f"{message}, and caught up.")
        return dropped

    def _own_spikes(self, spikes: Spikes | None, first: int, tick: int, span: range) -> tuple[np.ndarray, np.ndarray]:
        if spikes is None:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        ticks = tick + ahead_of(spikes.samples.astype(np.int64), first)
        units = np.array([self._units.setdefault(name, len(self._units)) for name in spikes.names], np.int64)
        kept = (ticks >= span.start) & (ticks < span.stop)
        if stray := len(kept) - int(kept.sum()):
            self._notices.add("spikes left out", "Spikes lay outside the samples received.", stray)
        return ticks[kept], units[kept]

    def _stimulus(self, samples: Samples, tick: int) -> tuple[np.ndarray, np.ndarray | None]:
        if samples.stimulus is None or not self.signal.stimulus:
            return np.zeros(0, np.int64), None
        if samples.stimulus_at is None:
            return self._averager.add(np.arange(tick, tick + samples.count), samples.stimulus)
        ticks = tick + ahead_of(np.rint(samples.stimulus_at).astype(np.int64), samples.first)
        # A correction to the other clock can step back.
        latest = np.maximum.accumulate(np.append(self._stimulus_tick, ticks))
        self._stimulus_tick = int(latest[-1])
        rising = ticks > latest[:-1]
        return ticks[rising], samples.stimulus[rising]
