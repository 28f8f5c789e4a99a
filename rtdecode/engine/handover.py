"""Brings a new model up to the present, a little at a time, while the old one goes on."""

import math
from collections.abc import Iterable
from concurrent.futures import Future

from rtdecode.engine.source import Block, Source
from rtdecode.engine.stage import Stage

_BINS_A_STEP = 4  # beyond keeping pace; few enough to fit between two releases
_MARGIN = 0.05  # seconds; a block may hold spikes from a little after its watermark


class Handover:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.done: Future[None] = Future()
        self._stepped_at = 0.0  # the lead source's watermark at the last step

    def recall(self, old: Stage | None, lead: Source, recent: Iterable[tuple[int, bytes]]) -> None:
        """Give the new stage the spikes of its first window, from the latest blocks and their shifts."""
        stage, self._stepped_at = self.stage, lead.seconds
        present = old.open * old.bin if old else lead.seconds
        first_bin = stage.bin_at(present) if old is None else min(stage.bin_at(present), self._resume(old))
        wanted = (first_bin - stage.window) * stage.bin
        blocks, reached = [], lead.seconds
        unread = {lead.id: lead} | {stream: inlet.source for stream, inlet in stage.inlets.items()}
        for shift, message in recent:
            block = Block.unpack(message)
            if block.stream == lead.id:
                reached = min(reached, block.since / lead.rate)
            if source := unread.get(block.stream):
                blocks.append((shift, block))
                if (block.watermark + shift) / source.rate < wanted - _MARGIN:
                    del unread[block.stream]
            if not unread:
                break
        stage.begin(max(wanted, reached))
        for shift, block in reversed(blocks):
            if inlet := stage.inlets.get(block.stream):
                stage.ingest(inlet, block.message, block.watermark, shift)

    def catch_up(self, old: Stage | None, lead: Source) -> bool:
        """Close a few bins unseen. True when the stage can take over."""
        stage = self.stage
        elapsed, self._stepped_at = lead.seconds - self._stepped_at, lead.seconds
        if old is None:
            stage.resume = target = stage.bin_at(lead.seconds)
        else:
            stage.resume = self._resume(old)
            target = min(stage.resume, stage.bin_at(old.open * old.bin))
        for _ in range(min(target - stage.open, stage.bin_at(elapsed) + _BINS_A_STEP)):
            stage.close()
        return stage.open >= target

    def _resume(self, old: Stage) -> int:
        """The new stage's bin whose estimate follows the old one's last, in stimulus time."""
        # Not by way of seconds, whose rounding can cost a bin on a clock far from zero.
        following = (max(old.open, old.resume) - old.delay) * (old.bin / self.stage.bin)
        return math.ceil(following - 1e-3) + self.stage.delay
