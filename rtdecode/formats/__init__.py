"""Readers and writers of the files labs keep."""

from pathlib import Path
from typing import Any

import numpy as np

from rtdecode.errors import InputError
from rtdecode.formats.options import Options
from rtdecode.formats.saved import is_saved_recording, read_saved_recording, save_recording
from rtdecode.recording import Recording

__all__ = ["load", "save_recording"]


def load(path: Any, stimulus_file: Any = None, **keywords: Any) -> Recording:
    """A Recording from binned counts and a stimulus in a .mat or .npz file."""
    from pymatreader import read_mat

    path, options = Path(path), Options(**keywords)
    if is_saved_recording(path):
        return read_saved_recording(path)
    if options.spikes is None or options.stimulus is None or options.rate is None:
        raise InputError("Pass --spikes, --stimulus and --rate.")
    arrays = read_mat(path) if path.suffix == ".mat" else dict(np.load(path))
    counts, stimulus = (arrays[name] for name in (options.spikes, options.stimulus))
    counts, stimulus = (np.moveaxis(array, np.argmax(array.shape), 0) for array in (counts, stimulus))
    return Recording.from_counts(counts, stimulus.reshape(len(stimulus), -1), 1 / options.rate)
