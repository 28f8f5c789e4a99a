"""The engine's logic: messages and a clock in, messages out. It opens no socket and never sleeps."""

import math
import struct
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from rtdecode import wire
from rtdecode.engine.handover import Handover
from rtdecode.engine.matching import carries_spikes
from rtdecode.engine.outbox import Outbox
from rtdecode.engine.release import Releaser
from rtdecode.engine.roster import Roster
from rtdecode.engine.source import LONGEST_BLOCK, Block, Source
from rtdecode.engine.stage import HORIZON, Stage
from rtdecode.errors import InputError

IDLE = 0.05
"""``advance`` is to be called at least this often, in seconds."""
_STATUS_INTERVAL = 0.2
_INFO_INTERVAL = 1.0
_STALL = IDLE + 0.1
_CATCH_UP = 0.05  # after a stall, the time that queued blocks get to arrive before estimates leave without them
_NEW_SEGMENT_STEP = 0.1
_WILD_SEQUENCE = 1 << 24
_unpack_head = wire.BLOCK_HEAD.unpack_from


@dataclass(frozen=True)
class Settings:
    release: str = "fixed"
    slack: float | None = None  # by default, two of the drivers' periods and 2 ms
    sources: int = 1  # spike streams that together carry the model's units


class Engine:
    def __init__(
        self, stage: Stage | None, settings: Settings, send: Callable[[bytes], object], clock: Callable[[], float]
    ) -> None:
        self.outbox = Outbox(send, clock)
        self.notices: deque[str] = deque(maxlen=100)  # for the user; another thread prints them
        self.stages: deque[Stage] = deque([stage] if stage else [], maxlen=3)  # the latest is in use
        self.fixed = False  # whether estimates now leave by the clock
        self.paced = True
        self._settings, self._clock, self._counters = settings, clock, self.outbox.counters
        self._roster = Roster(settings.sources, self._counters, self.notices.append)
        self._sources = self._roster.sources
        self._lead: Source | None = None
        self._releaser = Releaser(stage, self.outbox, clock, settings.sources) if stage else None
        self._offers: deque[Handover] = deque()
        self._handover: Handover | None = None
        self._warmed_to = 0.0
        self.awake = clock()
        self._status_due = self._info_due = self._catching_up_until = -math.inf
        self._states: dict[int, str] = {}
        self._publish_info()

    def receive(self, message: bytes) -> None:
        """Take one message from a driver, whatever it holds."""
        now = self._clock()
        try:
            kind, version, flags, stream, sequence, _, since, watermark, spikes, samples, channels = _unpack_head(
                message
            )
            source = self._sources[stream]
        except (struct.error, KeyError):
            return self._receive_unusual(message, now)
        if (
            sequence == source.next_sequence
            and since == source.watermark
            and 0 <= watermark - since <= source.usual_step
            and (kind, version, flags, channels) == source.usual_head
            and len(message) == 56 + 12 * spikes + 8 * samples * (1 + channels) <= 1 << 20
            and watermark < wire.MAX_TICK
        ):
            return self._take(source, message, sequence, watermark, spikes, 0, now)
        return self._receive_unusual(message, now)

    def _take(
        self, source: Source, message: bytes, sequence: int, watermark: int, spikes: int, flags: int, now: float
    ) -> None:
        """Decode the next block of a stream. Estimates leave first; all that can wait comes after."""
        source.next_sequence, source.watermark, source.heard = sequence + 1, watermark, now
        releaser, lead = self._releaser, self._lead or source
        if releaser and (inlet := releaser.stage.inlets.get(source.id)):
            if spikes:
                releaser.stage.ingest(inlet, message, spikes, watermark, source.shift)
            if self.fixed:
                releaser.release_due(lead, now, only_complete=True)
            else:
                releaser.release_arrived(
                    inlet.complete if source is lead and len(self._sources) == 1 else releaser.complete(), lead, now
                )
        self._pass_on(source, message, watermark, spikes, flags, now)
        if source.suspect:
            source.suspect = None
            self._counters.bad_messages += 1
        if self.paced:
            self._follow_clock(source, lead, now)

    def _pass_on(self, source: Source, message: bytes, watermark: int, spikes: int, flags: int, now: float) -> None:
        self.outbox.data(flags, now, source.shift, message)
        self._counters.spikes += spikes
        if self._handover and (inlet := self._handover.stage.inlets.get(source.id)):
            self._handover.stage.ingest(inlet, message, spikes, watermark, source.shift)

    def _follow_clock(self, source: Source, lead: Source, now: float) -> None:
        seconds = source.watermark / source.rate
        if now < self._catching_up_until and now - source.clock.to_host(seconds) > _CATCH_UP:
            self._catching_up_until = now + _CATCH_UP
        step = source.clock.observe(seconds, now)
        if source is not lead:
            source.align(lead)
        elif step < -max(source.hello.period / 2, 0.002) and self._releaser and self.fixed:
            self._releaser.rushed_until = now + _CATCH_UP
        if step > 0:
            self._counters.clock_jumps += 1
            if source is lead and step > _NEW_SEGMENT_STEP and self.fixed:  # acquisition was paused
                self._begin_segment(source)

    def _receive_unusual(self, message: bytes, now: float) -> None:
        try:
            if not wire.HEADER.size <= len(message) <= wire.MAX_MESSAGE_BYTES or message[1] != wire.VERSION:
                raise wire.WireError("The size or the version is wrong.")
            if message[:1] == wire.HELLO:
                self._receive_hello(message, now)
            elif message[:1] != wire.BLOCK:
                raise wire.WireError("The kind is unknown.")
            elif (block := Block.unpack(message)).stream in self._sources:
                self._receive_block(self._sources[block.stream], block, now)
            else:
                self._roster.hold(block, now)
                self._admit(block.stream, now)
        except wire.WireError as error:
            if not self._counters.bad_messages:
                self.notices.append(f"Dropped a message that breaks the format, and will count any more. {error}")
            self._counters.bad_messages += 1

    def _receive_hello(self, message: bytes, now: float) -> None:
        stream = wire.HEADER.unpack_from(message)[3]
        source = self._sources.get(stream)
        if source and message[wire.HEADER.size :] == source.hello_message[wire.HEADER.size :]:
            return
        hello = wire.unpack_hello(message)
        if source and self._roster.extend(source, hello):
            source.hello_message = message
            for stage in self._working_stages():
                self._roster.reconnect(stage, source)
            self._publish_info()
            return
        if source and source.state(now) == "live":
            raise wire.WireError("A hello changes a stream that is running.")
        if source:  # a driver that always uses one id has started again
            self._flush(now)
            del self._sources[stream]
        candidate = self._roster.candidate(stream, now)
        if not candidate.source or candidate.source.hello != hello:
            candidate.source, candidate.refusal = Source(stream, hello, message, now), ""
        self._admit(stream, now)

    def _admit(self, stream: int, now: float) -> None:
        self._finish_handover(now)
        stage = self._releaser.stage if self._releaser else None
        lead = self._lead
        if lead and lead.state(now) != "live":
            self._flush(now)
        refusal = self._roster.candidates[stream].refusal
        candidate = self._roster.admit(stream, stage, now)
        if not (candidate and (source := candidate.source)):
            if self._roster.candidates[stream].refusal != refusal:
                self._status_due = -math.inf
            return
        first = source.begin(candidate.blocks.popleft(), now)
        if (
            lead is None
            or self._sources.get(lead.id) is not lead
            or carries_spikes(source.hello) > carries_spikes(lead.hello)
        ):
            self._begin_segment(max([source, *self._sources.values()], key=lambda each: carries_spikes(each.hello)))
        else:
            source.align(lead)
        if source is not self._lead:
            self._add_hole(source, -math.inf, source.watermark)
        self._publish_info()
        for block in (first, *candidate.blocks):
            self._receive_block(source, block, now)

    def _receive_block(self, source: Source, block: Block, now: float) -> None:
        """A block that is not simply the next one."""
        if not source.fits(block):
            raise wire.WireError("The block's channels are not the hello's, or its clock is out of range.")
        if block.sequence < source.next_sequence and source.state(now) == "live":
            self._receive_old(source, block, now)
        elif source.ended or not self._continues(source, block, now):
            self._doubt(source, block, now)
        else:
            lost = source.skip_to(block.sequence)
            if lost and source.suspect and source.suspect.sequence in source.missing:
                lost -= 1  # it is counted as bad
            self._counters.lost_messages += lost
            gap = block.flags & wire.GAP or block.sequence > source.next_sequence or block.since > source.watermark
            if gap:
                self._counters.gaps += 1
                self._add_hole(
                    source, source.watermark, block.since if block.since > source.watermark else block.watermark
                )
            watermark = max(block.watermark, source.watermark)
            self._take(source, block.message, block.sequence, watermark, block.spikes, wire.GAP if gap else 0, now)
            if block.flags & wire.END:
                source.ended, source.next_sequence, self._status_due = True, -1, -math.inf

    def _continues(self, source: Source, block: Block, now: float) -> bool:
        step = (block.watermark - source.watermark) / source.rate
        if step < -source.hello.period or not 0 <= block.sequence - source.next_sequence < _WILD_SEQUENCE:
            return False
        if self.fixed:
            return source.clock.to_host(block.watermark / source.rate) - now <= source.tolerance
        return step <= min(LONGEST_BLOCK, self._releaser.stage.bin * HORIZON / 2 if self._releaser else math.inf)

    def _receive_old(self, source: Source, block: Block, now: float) -> None:
        if source.missing.pop(block.sequence, True):
            self._counters.repeated_messages += 1
            return
        self._counters.lost_messages -= 1
        if self._releaser and (inlet := self._releaser.stage.inlets.get(source.id)):
            self._releaser.stage.ingest(inlet, block.message, block.spikes, source.watermark, source.shift)
        self._pass_on(source, block.message, source.watermark, block.spikes, 0, now)

    def _doubt(self, source: Source, block: Block, now: float) -> None:
        """One block off the clock is noise. Two that agree are a new clock."""
        earlier, source.suspect = source.suspect, block
        if earlier is None:
            return
        step = (block.watermark - earlier.watermark) / source.rate
        if block.sequence != earlier.sequence + 1 or not 0 <= step <= LONGEST_BLOCK:
            self._counters.bad_messages += 1
            return
        self._counters.clock_jumps += 1
        self._finish_handover(now)
        lead, before = self._lead or source, source.watermark + source.shift
        if source is lead:
            self._flush(now)
        earlier = source.begin(earlier, now)
        if source is lead:
            self._begin_segment(source)
        else:
            source.align(lead)
            self._add_hole(source, before - source.shift, source.watermark)
        self._receive_block(source, earlier, now)
        self._receive_block(source, block, now)

    def _add_hole(self, source: Source, start: float, stop: int) -> None:
        if self._releaser and source.id in self._releaser.stage.inlets:
            self._releaser.add_hole((start + source.shift) / source.rate, (stop + source.shift) / source.rate)

    def _flush(self, now: float) -> None:
        if self._releaser:
            self._releaser.flush(now)

    def _begin_segment(self, lead: Source) -> None:
        self._finish_handover(self._clock())
        self._lead, self.paced = lead, lead.hello.paced
        self.fixed = self.paced and self._settings.release == "fixed"
        self.outbox.segment += 1
        for source in self._sources.values():
            source.align(lead)
        if self._releaser:
            self._releaser.begin(lead.watermark / lead.rate)

    def advance(self) -> float:
        """Do what the clock calls for. Returns the time by which to call again."""
        now = self._clock()
        if now - self.awake > _STALL:
            self._catching_up_until = now + _CATCH_UP
            for source in self._sources.values():  # it was the engine that fell silent
                source.heard = min(source.heard + now - self.awake, now)
        self.awake, due = now, now + IDLE
        if self.fixed and self._releaser and self._lead:
            due = min(due, self._releaser.release_due(self._lead, now, now < self._catching_up_until))
        if self._handover or self._offers:
            self._hand_over(now)
            return now if self._handover else min(due, now + 0.001)
        if now >= self._status_due:
            self._report(now)
        return due

    def offer(self, stage: Stage) -> Future[None]:
        """Ask, from any thread, for a change of model. The future raises InputError if it is refused."""
        self._offers.append(handover := Handover(stage, Future()))
        return handover.done

    def _working_stages(self) -> list[Stage]:
        return [each.stage for each in (self._releaser, self._handover) if each]

    def _hand_over(self, now: float) -> None:
        old = self._releaser.stage if self._releaser else None
        if not self._handover:
            handover = self._offers.popleft()
            try:
                self._check_fit(handover.stage, old, now)
            except InputError as error:
                self.notices.append(f"Refused a model. {error}")
                handover.done.set_exception(error)
                return
            self._handover = handover
            if self._lead:
                handover.recall(old if old and old.inlets else None, self._lead, self.outbox.recent_data())
                self._warmed_to = self._lead.watermark / self._lead.rate
            return
        if self._lead:
            present = self._lead.watermark / self._lead.rate
            elapsed, self._warmed_to = present - self._warmed_to, present
            if not self._handover.catch_up(old if old and old.inlets else None, self._lead, elapsed):
                return
        (stage, done), self._handover = self._handover, None
        self._collect_tally()
        stage.take_tally()
        self._releaser = self._releaser or Releaser(stage, self.outbox, self._clock, self._settings.sources)
        self._releaser.stage = stage
        self.stages.append(stage)
        self._publish_info()
        self.notices.append(f"Now decoding with the {stage.info.method} model {stage.info.id}.")
        done.set_result(None)
        if self._lead and not self.fixed:
            self._releaser.release_arrived(self._releaser.complete(), self._lead, now)

    def _check_fit(self, stage: Stage, old: Stage | None, now: float) -> None:
        if old and len(old.info.outputs) != len(stage.info.outputs):
            raise InputError(
                f"The new model has {len(stage.info.outputs)} outputs, but consumers are receiving "
                f"{len(old.info.outputs)}. Restart the engine to change their number."
            )
        try:
            self._roster.connect(stage, list(self._sources.values()))
        except InputError:
            if any(source.state(now) == "live" for source in self._sources.values()):
                raise
            self._sources.clear()  # the model is for whichever driver comes next
            self._lead = None

    def _finish_handover(self, now: float) -> None:
        """Before the sources or their clock change."""
        while self._handover:
            self._hand_over(now)

    def final_counters(self) -> dict[str, int]:
        self._collect_tally()
        return self._counters.as_dict()

    def _collect_tally(self) -> None:
        if self._releaser:
            late, ignored, dropped = self._releaser.stage.take_tally()
            self._counters.late_spikes += late
            self._counters.ignored_spikes += ignored
            self._counters.dropped_spikes += dropped

    def _publish_info(self) -> None:
        periods = [source.hello.period for source in self._sources.values() if carries_spikes(source.hello)]
        slack = 2 * max(periods, default=0.0) + 0.002 if self._settings.slack is None else self._settings.slack
        if self._releaser:
            self._releaser.slack = slack
            self._releaser.review()
        release = self._settings.release if self.paced else "immediate"
        model = vars(self._releaser.stage.info) if self._releaser else None
        slack = slack if release == "fixed" else 0.0
        self.outbox.info({"release": release, "slack": slack, "model": model} | self._roster.describe())
        self._status_due = -math.inf

    def _report(self, now: float) -> None:
        self._roster.forget_silent(now)
        for stream in list(self._roster.candidates):
            self._admit(stream, now)
        if self._releaser and self._lead and not self.fixed:  # a source may just have become lost
            self._releaser.release_arrived(self._releaser.complete(), self._lead, now)
        self._collect_tally()
        report = self._roster.report(now)
        self.outbox.status({"state": self._state(now), "counters": self._counters.as_dict()} | report)
        for source in report["sources"]:
            if source["state"] != self._states.get(source["id"]):
                self.notices.append(f"Stream {source['name']!r}: {source['state']}.")
        self._states = {source["id"]: source["state"] for source in report["sources"]}
        if now >= self._info_due:
            self.outbox.repeat_info()
            self._info_due = now + _INFO_INTERVAL
        self.outbox.turn_page()
        self._status_due = now + _STATUS_INTERVAL

    def _state(self, now: float) -> str:
        sources = list(self._sources.values())
        needed = [source for source in sources if carries_spikes(source.hello)] or sources
        if any(source.state(now) != "live" for source in needed):
            return "source lost"
        if not self._releaser:
            return "no model" if sources else "waiting"
        stage = self._releaser.stage
        if len(stage.inlets) < self._settings.sources:
            return "waiting"
        return "warming up" if stage.open <= stage.warm else "live"
