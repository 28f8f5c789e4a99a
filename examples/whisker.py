"""Decode a whisker's fast motion from one thalamic cell, leaving out each trial in turn.

    python examples/whisker.py VPM_cell_83_E2.mat

The recording is from Moore et al. (2015), as published in github.com/NeuroInfoPrimer/primer.
"""

import sys

import numpy as np

from rtdecode import Recording, load
from rtdecode.calibration import calibrate, coherence

BIN = 0.005

# Spike times and time stamps are sample numbers of the file's 40 kHz clock; each trial becomes a segment.
session = load(sys.argv[1], stimulus="position,setpoint", time_unit="samples")
trials = []
for trial in session.binned(BIN):
    position, setpoint = trial.stimulus.T
    trials.append((trial.spikes.dense(1), position - setpoint))
recordings = [Recording.from_counts(counts, motion, bin=BIN) for counts, motion in trials]

estimates = []
for held_out in recordings:
    others = [each for each in recordings if each is not held_out]
    estimates.append(calibrate(others, method="wiener", window=0.300, delay=0.100).predict(held_out)[:, 0])

estimate, truth = np.concatenate(estimates), np.concatenate([motion for _, motion in trials])
known = np.isfinite(estimate)
print(f"Held-out R2: {1 - np.mean((estimate - truth)[known] ** 2) / truth[known].var():.3f}")
spectra = coherence(estimate, truth, BIN, resolution=1.0)
peak = np.argmax(spectra.coherence)
print(f"Coherence magnitude: {np.sqrt(spectra.coherence[peak]):.2f} at {spectra.frequencies[peak]:.1f} Hz")
