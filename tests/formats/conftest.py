import numpy as np
import pytest
from scipy.io import savemat

from tests.formats.samples import STAMPS, STIMULUS, TIMES, UNITS, table


@pytest.fixture
def save(tmp_path):
    """save("a.csv", text), save("a.npy", array) or save("a.mat", name=array) gives the path."""

    def save(name, content=None, **arrays):
        path = tmp_path / name
        if path.suffix == ".mat" and arrays:
            savemat(path, arrays)
        elif arrays:
            np.savez(path, **arrays)
        elif isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def spikes_csv(save):
    return save("spikes.csv", table("time,unit", TIMES, UNITS))


@pytest.fixture
def stimulus_csv(save):
    return save("stimulus.csv", table("time,velocity", STAMPS, STIMULUS))
