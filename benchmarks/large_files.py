"""Time and memory to load tables of 1 to 10 million spikes, beside a bare ``pandas.read_csv`` of the same file.

The spikes are simulated: 400 units, 2,500 spikes a second in all, with a 100 Hz stimulus in a second file.
Each load runs in a fresh process. Time is processor time; memory is the peak resident size above the idle one.
"""

import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import rtdecode

SIZES = (1_000_000, 3_000_000, 10_000_000)


def write_files(folder: Path, spikes: int) -> None:
    rng, seconds = np.random.default_rng(0), spikes // 2500
    times, units = np.sort(rng.uniform(0, seconds, spikes)).round(5), rng.integers(0, 400, spikes)
    with (folder / "spikes.csv").open("w", encoding="utf-8") as file:
        file.write("time,unit\n")
        for piece in np.array_split(np.arange(spikes), spikes // 100_000):
            file.writelines(map("{},{}\n".format, times[piece].tolist(), units[piece].tolist()))
    np.savez(folder / "spikes.npz", spike_times=times, units=units)
    np.savez(folder / "stimulus.npz", time=np.arange(seconds * 100) / 100, velocity=rng.normal(size=seconds * 100))


def measure(folder: Path, name: str | None, spikes: int) -> tuple[float, float]:
    """Seconds and megabytes to load ``name``, or for pandas alone."""
    rtdecode.load(folder / "small.csv")  # the imports
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    if name is None:
        loaded = len(pd.read_csv(folder / "spikes.csv"))
    else:
        recording = rtdecode.load(folder / name, folder / "stimulus.npz")
        loaded = recording.n_spikes + recording.spikes_left_out
    seconds = time.process_time() - start
    done.set()
    assert loaded == spikes
    return seconds, (max(sizes) - sizes[0]) / 1e6


def main() -> None:
    print(f"{'spikes':>11} {'file':>10} {'s':>6} {'ns/spike':>9} {'MB':>6} {'B/spike':>8} {'time / pandas':>14}")
    with (
        tempfile.TemporaryDirectory() as name,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        folder = Path(name)
        (folder / "small.csv").write_text("time,unit\n0.1,0\n0.2,0\n", encoding="utf-8")
        for spikes in SIZES:
            write_files(folder, spikes)
            floor, _ = pool.apply(measure, (folder, None, spikes))
            for file in ("spikes.csv", "spikes.npz"):
                seconds, megabytes = pool.apply(measure, (folder, file, spikes))
                print(
                    f"{spikes:11,} {file:>10} {seconds:6.2f} {seconds / spikes * 1e9:9.0f} {megabytes:6.0f} "
                    f"{megabytes * 1e6 / spikes:8.0f} {seconds / floor:14.1f}"
                )


if __name__ == "__main__":
    main()
