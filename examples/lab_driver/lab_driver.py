"""A lab's own driver. Install it with `pip install ./examples/lab_driver`, then `rtdecode drive my-amplifier`."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from rtdecode.drivers import Block, SpikeDetector, Stream

RATE = 20_000
BLOCK = 100  # samples


def read_amplifier(channels: int) -> Iterator[np.ndarray]:
    """Replace this with your hardware's blocking read. Here: simulated noise with a spike every 50 ms."""
    rng, began = np.random.default_rng(), time.perf_counter()
    for index in itertools.count():
        time.sleep(max(0, began + (index + 1) * BLOCK / RATE - time.perf_counter()))
        voltage = rng.normal(size=(BLOCK, channels))
        if index % 10 == 0:
            voltage[50:55] -= 15
        yield voltage


def my_amplifier(channels: int = 2, threshold: float = 6.0) -> Iterator[Stream | Block]:
    """The lab's amplifier."""  # This line is the command's help, and the parameters are its flags.
    detector = SpikeDetector(RATE, channels, threshold)
    units = [f"wire{number + 1}" for number in range(channels)]
    yield Stream(name="my amplifier", tick_rate=RATE, period=BLOCK / RATE, units=units, start=0)
    for voltage in read_amplifier(channels):
        samples, fired = detector.process(voltage)
        yield Block(watermark=detector.watermark, ticks=samples, units=fired)
