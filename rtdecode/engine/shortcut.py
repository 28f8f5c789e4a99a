"""Immediate release of the one estimate that is expected next, with almost no Python.

Between blocks the processor's caches go cold, and each line of Python then costs ten times what it does warm. So all
that can be decided before a block arrives is decided then, and all bookkeeping waits until its estimate has left.
"""

import math
from collections.abc import Callable
from typing import Any

from rtdecode import wire
from rtdecode.engine.intake import Intake
from rtdecode.engine.outbox import Outbox
from rtdecode.engine.placement import give_way
from rtdecode.engine.release import STALE_BLOCK
from rtdecode.engine.timeline import Timeline

_RELEASED, _DUE = 2, 5  # positions in an estimate, in doubles


class Shortcut:
    def __init__(self, intake: Intake, timeline: Timeline, outbox: Outbox, clock: Callable[[], float]) -> None:
        self._intake, self._timeline, self._outbox, self._clock = intake, timeline, outbox, clock
        self._deadline = -math.inf  # for the expected block; past it, the estimate might need a flag
        self._decode: Callable[[int], bool] = bool
        self._is_last = False  # whether a block usually brings no further estimate
        self._block = self._estimate = memoryview(b"")
        self._times: memoryview[Any] = self._estimate

    def prepare(self) -> None:
        """Call after anything else has changed the engine. Only an estimate that will have no flag qualifies."""
        self._deadline, releaser, lead = -math.inf, self._timeline.releaser, self._timeline.lead
        if self._timeline.fixed or not (releaser and lead and lead.hello.paced) or lead.ended:
            return
        if self._clock() < lead.clock.rushed_until:
            return
        stage = releaser.stage
        if len(stage.inlets) == 1 and lead.id in stage.inlets and stage.open >= releaser.clean_from:
            self._decode = stage.expect(stage.inlets[lead.id])
            self._block, self._estimate, self._times = stage.block, stage.estimate, stage.estimate_doubles
            self._outbox.draft_estimate(stage.estimate, (stage.open - stage.delay) * stage.bin)
            self._is_last = lead.hello.period <= stage.bin
            self._deadline = lead.clock.to_host((stage.open + 1) * stage.bin) + STALE_BLOCK

    def receive(self, message: bytes) -> None:
        now, size = self._clock(), len(message)
        if now < self._deadline and size <= wire.MAX_MESSAGE_BYTES:
            self._block[:size] = message
            if self._decode(size):
                self._times[_DUE] = now
                self._times[_RELEASED] = self._clock()
                self._outbox.send(estimate := self._estimate.tobytes())
                if self._is_last:
                    give_way()  # to ZeroMQ's thread, if that shares this core
                self._outbox.count_estimate(estimate)
                self._timeline.stages[-1].note_decoded(message)
        self._deadline = -math.inf
        self._intake.receive(message, now)
