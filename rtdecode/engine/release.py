"""When each estimate leaves, and with which flags."""

import math
from collections.abc import Callable, Sequence

from rtdecode.engine.outbox import Outbox
from rtdecode.engine.source import Source
from rtdecode.engine.stage import Inlet, Stage
from rtdecode.wire import Flags

# Plain integers: arithmetic on an IntFlag takes longer than decoding a bin.
_WARMING_UP, _INCOMPLETE, _OVERDUE, _SOURCE_LOST = map(int, Flags)
_OVERDUE_AFTER = 0.005
STALE_BLOCK = 0.05  # seconds late, past which an immediate release is overdue
_BINS_AT_A_TIME = 256  # so that a long catch-up still reads its socket


class Releaser:
    """Closes a stage's bins on the clock of the lead source."""

    def __init__(
        self,
        stage: Stage,
        outbox: Outbox,
        clock: Callable[[], float],
        expected_sources: int,
        holes: Sequence[tuple[float, float]],
    ) -> None:
        self.stage = stage
        self.slack = 0.0
        self._outbox, self._clock, self._expected, self._holes = outbox, clock, expected_sources, holes
        self.clean_from: float = 0  # no bin from here on needs a flag for its past

    def review(self) -> None:
        """Call when the stage, its inlets or the holes change."""
        stage = self.stage
        self.clean_from = max(stage.warm, stage.resume)
        if self._holes:
            last = max(stop for _, stop in self._holes)
            self.clean_from = max(self.clean_from, stage.bin_at(last) + stage.window + 1)
        if len(stage.inlets) < self._expected:
            self.clean_from = math.inf

    def complete(self) -> int:
        """The first bin for which some spikes may be still to come."""
        return min([inlet.complete() for inlet in self.stage.inlets.values()], default=self.stage.open)

    def release_arrived(self, lead: Source, arrived: float) -> None:
        """Immediate release: close the bins that every source has completed, or every source that is not lost."""
        stage = self.stage
        if len(stage.inlets) == 1:
            (slowest,) = stage.inlets.values()
            stop = complete = slowest.complete()
        elif live := [inlet for inlet in stage.inlets.values() if inlet.source.state(arrived) == "live"]:
            slowest = min(live, key=Inlet.complete)
            stop, complete = slowest.complete(), self.complete()
        else:
            return self.flush(arrived)
        if stage.open < stop:
            source, clock = slowest.source, lead.clock
            lateness = arrived - clock.to_host((source.watermark + source.shift) / source.rate)
            # A block that is ahead of the clock comes out of a queue, whose first block set that clock.
            on_time = arrived >= clock.rushed_until and -clock.jitter <= lateness <= max(STALE_BLOCK, self.slack)
            allowance = math.inf if on_time or not lead.hello.paced else -math.inf
            while stage.open < stop:
                self._release(complete, arrived, allowance)

    def release_due(self, lead: Source, now: float, only_complete: bool) -> float:
        """Fixed release: close the bins whose time has come. Returns when the next one is due."""
        stage = self.stage
        due = lead.clock.to_host((stage.open + 1) * stage.bin) + self.slack
        if due > now:
            return due
        complete = self.complete()
        only_complete = only_complete or all(inlet.source.ended for inlet in stage.inlets.values())
        allowance = min(stage.bin, _OVERDUE_AFTER) if now >= lead.clock.rushed_until else -math.inf
        for _ in range(_BINS_AT_A_TIME):
            if only_complete and stage.open >= complete:
                return math.inf
            self._release(complete, due, allowance)
            due = lead.clock.to_host((stage.open + 1) * stage.bin) + self.slack
            if due > now:
                break
        return due

    def flush(self, now: float) -> None:
        """Nothing more will come: release what is complete without waiting for the schedule."""
        complete = self.complete()
        while self.stage.open < complete:
            self._release(complete, now, math.inf)

    def _release(self, complete: int, due: float, allowance: float) -> None:
        stage = self.stage
        bin = stage.open
        values = stage.close()
        now = self._clock()
        flags = 0
        if not self.clean_from <= bin < complete:
            if bin < stage.resume:
                return
            flags = self._doubts(bin, complete, now)
        if now - due > allowance:
            flags |= _OVERDUE
            self._outbox.counters.overdue_estimates += 1
        self._outbox.estimate(flags, now, (bin - stage.delay) * stage.bin, due, values)

    def _doubts(self, bin: int, complete: int, now: float) -> int:
        stage = self.stage
        flags = _WARMING_UP if bin < stage.warm else 0
        start, stop = (bin - stage.window + 1 + 1e-6) * stage.bin, (bin + 1 - 1e-6) * stage.bin
        if (
            bin >= complete
            or len(stage.inlets) < self._expected
            or any(first < stop and last > start for first, last in reversed(self._holes))
        ):
            flags |= _INCOMPLETE
            self._outbox.counters.incomplete_estimates += 1
        if any(bin >= inlet.complete() and inlet.source.state(now) != "live" for inlet in stage.inlets.values()):
            flags |= _SOURCE_LOST
        return flags
