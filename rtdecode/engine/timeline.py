"""The current segment: whose clock it runs on, and the model that decodes it."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from rtdecode.engine.handover import Handover
from rtdecode.engine.matching import carries_spikes
from rtdecode.engine.outbox import Outbox
from rtdecode.engine.release import Releaser
from rtdecode.engine.roster import Roster
from rtdecode.engine.settings import Settings
from rtdecode.engine.source import LONGEST_BLOCK, Source
from rtdecode.engine.stage import HORIZON, Stage
from rtdecode.errors import InputError


class Timeline:
    def __init__(
        self, stage: Stage | None, settings: Settings, roster: Roster, outbox: Outbox, clock: Callable[[], float]
    ) -> None:
        self.lead: Source | None = None
        self.paced = True
        self.fixed = False  # whether estimates now leave by the clock
        self._holes: deque[tuple[float, float]] = deque(maxlen=256)  # seconds for which spikes are missing
        self.releaser = Releaser(stage, outbox, clock, settings.sources, self._holes) if stage else None
        self.stages: deque[Stage] = deque([stage] if stage else [], maxlen=3)  # the latest is in use
        self.offers: deque[Handover] = deque()
        self.handover: Handover | None = None
        self._settings, self._roster, self._outbox, self._clock = settings, roster, outbox, clock
        self.announce()

    @property
    def stage(self) -> Stage | None:
        return self.releaser.stage if self.releaser else None

    @property
    def longest_step(self) -> float:
        """Seconds that one block may cover with immediate release."""
        return min(LONGEST_BLOCK, self.stage.bin * HORIZON / 2 if self.stage else math.inf)

    def begin_segment(self, lead: Source) -> None:
        self.finish_handover()
        self.lead, self.paced = lead, lead.hello.paced
        self.fixed = self.paced and self._settings.release == "fixed"
        self._outbox.segment += 1
        self._holes.clear()
        if self.releaser:
            self.releaser.stage.begin(lead.seconds)
            self.releaser.review()
        for source in self._roster.sources.values():
            source.align(lead)
            if source is not lead:  # what it has sent so far belongs to the last segment
                self.add_hole(source, -math.inf, source.watermark)

    def take(self, source: Source, message: bytes, spikes: int, flags: int, now: float) -> None:
        """Decode a block, then pass it on: estimates leave first."""
        releaser, lead = self.releaser, self.lead
        if releaser and lead and (inlet := releaser.stage.inlets.get(source.id)):
            if spikes:
                releaser.stage.ingest(inlet, message, source.watermark, source.shift)
            if self.fixed:
                releaser.release_due(lead, now, only_complete=True)
            else:
                releaser.release_arrived(lead, now)
        self._outbox.data(flags, now, source.shift, message)
        self._outbox.counters.spikes += spikes
        if self.handover and (inlet := self.handover.stage.inlets.get(source.id)):
            self.handover.stage.ingest(inlet, message, source.watermark, source.shift)

    def add_hole(self, source: Source, start: float, stop: int) -> None:
        """The source's spikes between these ticks are missing."""
        if carries_spikes(source.hello):
            self._holes.append(((start + source.shift) / source.rate, (stop + source.shift) / source.rate))
            if self.releaser:
                self.releaser.review()

    def flush(self) -> None:
        """Before the lead source goes or its clock changes: release what is complete, ahead of the schedule."""
        self.finish_handover()
        if self.releaser:
            self.releaser.flush(self._clock())

    def release_waiting(self) -> None:
        """With immediate release, let out what waited for a model, or for a source that is now lost."""
        if self.releaser and self.lead and not self.fixed:
            self.releaser.release_arrived(self.lead, self._clock())

    def refresh_units(self, source: Source) -> None:
        for holder in (self.releaser, self.handover):
            if holder:
                self._roster.reconnect(holder.stage, source)
        self.announce()

    def announce(self) -> None:
        """Call when the sources, their units or the model have changed."""
        slack = self._settings.slack_for(self._roster.spike_sources())
        if self.releaser:
            self.releaser.slack = slack
            self.releaser.review()
        release = self._settings.release if self.paced else "immediate"
        model = vars(self.stage.info) if self.stage else None
        timing = {"release": release, "slack": slack if release == "fixed" else 0.0}
        self._outbox.info(timing | {"model": model} | self._roster.describe())

    def collect_tally(self) -> None:
        if self.stage:
            late, ignored, dropped = self.stage.take_tally()
            counters = self._outbox.counters
            counters.late_spikes += late
            counters.ignored_spikes += ignored
            counters.dropped_spikes += dropped

    def offer(self, stage: Stage) -> Future[None]:
        """Ask, from any thread, for a change of model. The future raises InputError if it is refused."""
        self.offers.append(handover := Handover(stage))
        return handover.done

    def hand_over(self) -> None:
        """Take one short step towards the model on offer."""
        old = self.stage if self.stage and self.stage.inlets else None
        if not self.handover:
            handover = self.offers.popleft()
            try:
                self._connect(handover.stage)
            except InputError as error:
                # A copy: the traceback would keep the model in a reference cycle, and the collector is off.
                handover.done.set_exception(InputError(str(error)))
                return
            self.handover = handover
            if self.lead:
                handover.recall(old, self.lead, self._outbox.recent_data())
        elif not self.lead or self.handover.catch_up(old, self.lead):
            handover, self.handover = self.handover, None
            self._take_over(handover.stage)
            handover.done.set_result(None)

    def finish_handover(self) -> None:
        while self.handover:
            self.hand_over()

    def _connect(self, stage: Stage) -> None:
        if self.stage and len(self.stage.info.outputs) != len(stage.info.outputs):
            raise InputError(
                f"The new model has {len(stage.info.outputs)} outputs, but consumers are receiving "
                f"{len(self.stage.info.outputs)}. Restart the engine to change their number."
            )
        sources = self._roster.sources
        running = any(source.state(self._clock()) == "live" for source in sources.values())
        try:
            if running or self.stage:
                return self._roster.connect(stage, list(sources.values()))
        except InputError:
            if running:
                raise
        sources.clear()  # the model is for whichever driver comes next
        self.lead = None

    def _take_over(self, stage: Stage) -> None:
        self.collect_tally()
        stage.take_tally()  # the old stage has counted the same spikes
        self.releaser = self.releaser or Releaser(stage, self._outbox, self._clock, self._settings.sources, self._holes)
        self.releaser.stage = stage
        self.stages.append(stage)
        self.announce()
        self.release_waiting()
