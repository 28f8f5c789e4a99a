"""What the user chooses for a run of the engine."""

from collections.abc import Iterable
from dataclasses import dataclass

from rtdecode.engine.source import Source


@dataclass(frozen=True)
class Settings:
    release: str = "fixed"
    slack: float | None = None
    sources: int = 1  # spike streams that together carry the model's units

    def slack_for(self, sources: Iterable[Source]) -> float:
        """By default one period for the block that completes a bin, and as much again for its being late."""
        if self.slack is not None:
            return self.slack
        return 2 * max((source.hello.period for source in sources), default=0.0) + 0.002
