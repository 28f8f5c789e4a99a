"""One 2 ms step with 64 lags, called from Python: Decoder.step beside ezmsg-event's first-order kernel inserter."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sparse
from ezmsg.event.kernel import ArrayKernel
from ezmsg.event.kernel_insert import SparseKernelInserter, SparseKernelInserterSettings
from ezmsg.util.messages.axisarray import AxisArray

from rtdecode import Decoder, Model
from rtdecode.bench.load import sized_model

STEPS, ROUNDS = 2000, 15


def seconds_a_step(step: Callable[[Any], object], inputs: Sequence[Any]) -> float:
    began = time.perf_counter()
    for each in inputs:
        step(each)
    return (time.perf_counter() - began) / len(inputs)


def compare(model: Model) -> np.ndarray:
    """Median seconds of each, over interleaved rounds of the same spikes. Inputs are built beforehand."""
    counts = np.random.default_rng(0).poisson(model.unit_rates * model.bin, (STEPS, len(model.unit_names)))
    spikes = [np.repeat(np.arange(len(row)), row) for row in counts]
    messages = [
        AxisArray(
            sparse.COO.from_numpy(row[np.newaxis]),
            dims=["time", "ch"],
            axes={"time": AxisArray.TimeAxis(fs=1 / model.bin, offset=index * model.bin)},
        )
        for index, row in enumerate(counts)
    ]
    peer = SparseKernelInserter(SparseKernelInserterSettings(kernel=ArrayKernel(model.kernels[0, :, 0].astype(float))))
    step = Decoder(model).step
    rounds = [(seconds_a_step(step, spikes), seconds_a_step(peer, messages)) for _ in range(ROUNDS + 1)]
    return np.median(rounds[1:], axis=0)


def main() -> None:
    print(f"{'':34}{'rtdecode':>12}{'ezmsg-event':>14}{'ratio':>8}")
    for name, model in (
        ("second-order pair at 80 Hz", sized_model(2, 80, second_order=True)),
        ("1,024 first-order units at 20 Hz", sized_model(1024, 20)),
    ):
        ours, peer = compare(model)
        print(f"{name:34}{ours * 1e6:9.2f} µs{peer * 1e6:11.2f} µs{peer / ours:8.1f}")


if __name__ == "__main__":
    main()
