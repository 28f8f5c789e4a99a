"""The engine's logic: messages and a clock in, messages out. It opens no socket and never sleeps."""

import math
from collections.abc import Callable

from rtdecode.engine.intake import Intake
from rtdecode.engine.outbox import Outbox
from rtdecode.engine.roster import Roster
from rtdecode.engine.settings import Settings
from rtdecode.engine.shortcut import Shortcut
from rtdecode.engine.stage import Stage
from rtdecode.engine.timeline import Timeline

IDLE = 0.05
"""``advance`` is to be called at least this often, in seconds."""
_STALL = IDLE + 0.1
_STATUS_INTERVAL = 0.2
_INFO_INTERVAL = 1.0


class Engine:
    """Give ``receive`` each message from the drivers, and call ``advance`` whenever none is waiting."""

    def __init__(
        self, stage: Stage | None, settings: Settings, send: Callable[[bytes], object], clock: Callable[[], float]
    ) -> None:
        self.outbox = Outbox(send, clock)
        self._roster = Roster(settings.sources, self.outbox)
        self.timeline = Timeline(stage, settings, self._roster, self.outbox, clock)
        self._intake = Intake(self._roster, self.timeline, self.outbox)
        self._shortcut = Shortcut(self._intake, self.timeline, self.outbox, clock)
        self.receive = self._shortcut.receive
        self.awake = clock()  # when `advance` last ran
        self._clock, self._info_due = clock, -math.inf
        self._states: dict[int, str] = {}

    def advance(self) -> float:
        """Do what the clock calls for. Returns the time by which to call again."""
        now, timeline = self._clock(), self.timeline
        if now - self.awake > _STALL:
            self._intake.wake_from_stall(now - self.awake, now)
        self.awake, due = now, now + IDLE
        if timeline.fixed and timeline.releaser and timeline.lead:
            due = min(due, timeline.releaser.release_due(timeline.lead, now, now < self._intake.catching_up_until))
        if timeline.handover or timeline.offers:
            timeline.hand_over()
            due = now
        if now >= self.outbox.status_due:
            self._report(now)
        self._shortcut.prepare()
        return due

    def counters(self) -> dict[str, int]:
        self.timeline.collect_tally()
        return self.outbox.counters.as_dict()

    def _report(self, now: float) -> None:
        self._intake.review_candidates(now)
        self.timeline.release_waiting()
        report = self._roster.report(now)
        self.outbox.status({"state": self._state(now), "counters": self.counters()} | report)
        self.outbox.status_due = now + _STATUS_INTERVAL
        for source in report["sources"]:
            if source["state"] != self._states.get(source["id"]):
                self.outbox.notices.append(f"Stream {source['name']!r}: {source['state']}.")
        self._states = {source["id"]: source["state"] for source in report["sources"]}
        if now >= self._info_due:
            self.outbox.repeat_info()
            self._info_due = now + _INFO_INTERVAL
        self.outbox.turn_page()

    def _state(self, now: float) -> str:
        sources, stage = list(self._roster.sources.values()), self.timeline.stage
        if any(source.state(now) != "live" for source in self._roster.spike_sources() or sources):
            return "source lost"
        if stage is None:
            return "no model" if sources else "waiting"
        if len(stage.inlets) < self._roster.expected:
            return "waiting"
        return "warming up" if stage.open <= stage.warm else "live"
