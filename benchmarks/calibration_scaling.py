"""Calibration of up to 1,024 simulated units at 20 Hz, with 2 ms bins and 64 lags, and decoding with the result."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil
from scipy.signal import lfilter

from rtdecode import Decoder, Recording
from rtdecode.calibration import calibrate, score

BIN, WINDOW, DELAY, FIRING = 0.002, 0.128, 0.060, 20.0


def population(units: int, seconds: float, seed: int = 0) -> Recording:
    """Poisson cells that follow a velocity with a correlation time of 20 ms, each with its own gain and latency."""
    tuning, random, bins = np.random.default_rng(0), np.random.default_rng(seed + 1), round(seconds / BIN)
    velocity = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.normal(size=bins))
    trains = []
    for _ in range(units):
        rate = np.exp(tuning.normal(0, 0.3) * np.roll(velocity, tuning.integers(5, 25)))
        expected = np.cumsum(rate) * FIRING * BIN / rate.mean()
        draws = np.sort(random.uniform(0, expected[-1], random.poisson(expected[-1])))
        trains.append((np.searchsorted(expected, draws) + 0.5) * BIN)
    return Recording.from_spike_times(trains, velocity, 1 / BIN)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(method: str, units: int, seconds: float) -> tuple[float, int, float, float]:
    """Processor seconds to calibrate, peak bytes, R² on fresh data, and the speed of decoding against real time."""
    calibrate(population(40, 4), method, WINDOW, DELAY)  # loads the compiled loops
    recording, began = population(units, seconds), time.process_time()
    model = calibrate(recording, method, WINDOW, DELAY)
    elapsed, memory, fresh = time.process_time() - began, peak_memory(), population(units, 20, seed=1)
    (segment,) = fresh.segments
    edges = np.searchsorted(segment.ticks, np.arange(1, len(segment.stimulus)) * round(BIN * 1e9))
    steps, decoder = np.split(segment.units.astype(np.int64), edges), Decoder(model)
    began = time.process_time()
    for spikes in steps:
        decoder.step(spikes)
    speed = fresh.duration / (time.process_time() - began)
    return elapsed, memory, score(model, fresh).mean_r2, speed


def main() -> None:
    print("method   units  minutes  calibration  peak memory  R2 (simulated)  Decoder.step")
    times = []
    for method, units, minutes in (
        ("wiener", 102, 10),
        ("wiener", 1024, 1),
        ("wiener", 1024, 10),
        ("lowrank", 1024, 10),
    ):
        elapsed, memory, r2, speed = in_new_process(measure, method, units, 60 * minutes)
        times.append(elapsed)
        cost = f"{elapsed:11.1f} s{memory / 1e9:10.2f} GB"
        print(f"{method:8}{units:6}{minutes:9}{cost}{r2:16.3f}  {speed:.0f} times real time", flush=True)
    print(f"Ten times the units costs {times[2] / times[0]:.1f} times the time.")
    print(f"Ten times the duration costs {times[2] / times[1]:.1f} times the time.")


if __name__ == "__main__":
    main()
