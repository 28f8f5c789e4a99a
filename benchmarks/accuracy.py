"""The table of docs/accuracy.md: held-out R² of every method on real recordings. Name recordings to run only those."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from rtdecode import InputError, Model, Recording, load
from rtdecode.calibration import calibrate, score

# Files, how to read them, and (bin, window, delay) in seconds.
RECORDINGS: dict[str, tuple[list[str], dict[str, Any], tuple[float, float, float]]] = {
    "h1": (["c1p8.mat"], {"rate": 500}, (0.002, 0.128, 0.060)),
    "s1": (["s1_data.mat"], {"stimulus": "vel", "rate": 20}, (0.05, 0.65, 0.3)),
    "m1": (["m1_stevenson_2011.mat"], {"stimulus": "handVel", "outputs": [0, 1]}, (0.05, 0.5, 0.0)),
    "grasshopper": (
        ["grasshopper_spike_times1.txt", "grasshopper_stimulus1.txt"],
        {"time_unit": "us"},
        (0.001, 0.032, 0.020),
    ),
    "head_direction": (["A2929-200711.nwb"], {"stimulus": "ry"}, (0.05, 0.5, 0.1)),
}
METHODS = ("sta", "wiener", "gaussian", "gaussian, 10 passes", "volterra", "lowrank", "network", "auto")


def accuracy(model: Model, held_out: Recording) -> str:
    """Mean R², or the median error of an angle."""
    if not any(model.circular):
        return f"{score(model, held_out).mean_r2:.3f}"
    truth = held_out.stimulus_in_bins(model.bin)
    return f"{np.nanmedian(np.abs(np.angle(np.exp(1j * (model.predict(held_out) - truth)), deg=True))):.1f}°"


def column(fitted: Recording, held_out: Recording, bin: float, window: float, delay: float) -> dict[str, str]:
    cells = {"bin, window, delay (ms)": f"{bin * 1e3:g}, {window * 1e3:g}, {delay * 1e3:g}"}
    for name in METHODS:
        method, _, corrected = name.partition(",")
        began = time.process_time()
        try:
            model = calibrate(fitted, method, window, delay, bin, passes=10 if corrected else 0)
        except InputError:
            cells[name] = "refused"
            continue
        cells[name] = accuracy(model, held_out)
    cells["auto chose"], cells["seconds"] = model.method, f"{time.process_time() - began:.1f} s"
    model = calibrate(fitted)
    cells["auto, nothing given"] = accuracy(model, held_out)
    cells["it chose (ms)"] = f"{model.bin * 1e3:.3g}, {model.window * 1e3:.4g}, {model.delay * 1e3:.3g}"
    return cells


def main() -> None:
    data, names = Path(os.environ.get("RTDECODE_DATA", "")), sys.argv[1:] or list(RECORDINGS)
    if not all(name in RECORDINGS and (data / name).is_dir() for name in names):
        sys.exit(f"Set RTDECODE_DATA to the folder of real recordings, and name any of {', '.join(RECORDINGS)}.")
    columns = []
    for name in names:
        print(f"Fitting {name}", file=sys.stderr, flush=True)
        files, options, timing = RECORDINGS[name]
        columns.append(column(*load(*(data / name / file for file in files), **options).split(), *timing))
    times = ", ".join(f"{name} {cells.pop('seconds')}" for name, cells in zip(names, columns, strict=True))
    print("| |", " | ".join(names), "|")
    print("|---" * (len(names) + 1) + "|")
    for row in columns[0]:
        print("|", row, "|", " | ".join(cells[row] for cells in columns), "|")
    print(f"\nProcessor time of auto, with the window and delay given: {times}")


if __name__ == "__main__":
    main()
