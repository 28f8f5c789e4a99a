from contextlib import ExitStack, closing

import pytest

from tests.conftest import needs
from tests.drivers.rigs.bench import Driver
from tests.drivers.rigs.intan_stand_in import Intan
from tests.drivers.rigs.lsl_stand_in import LslVoltage
from tests.drivers.rigs.open_ephys_stand_in import OpenEphys
from tests.drivers.rigs.soundcard_stand_ins import ALSA_CONFIGURATION, AlsaPipe, FakeSoundDevice
from tests.drivers.rigs.spikeglx_stand_in import SpikeGlx


@pytest.fixture
def closed_after():
    """closed_after(thing) returns the thing, and closes it when the test ends."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def make_rig(closed_after, monkeypatch, tmp_path):
    def make(kind, **options):
        if kind == "nidaq":
            from tests.drivers.rigs.nidaq_stand_in import Nidaq  # slow to import

            return closed_after(Nidaq(**options))
        if kind == "soundcard":
            return FakeSoundDevice(monkeypatch, **options)
        if kind == "alsa":
            needs(ALSA_CONFIGURATION.exists(), "needs Linux with libportaudio2")
            return closed_after(AlsaPipe(tmp_path, monkeypatch))
        kinds = {"open-ephys": OpenEphys, "intan": Intan, "spikeglx": SpikeGlx, "lsl": LslVoltage}
        return closed_after(kinds[kind](**options))

    return make


@pytest.fixture
def connect(closed_after):
    """connect(rig, **options) gives a Driver that is ready for the rig's samples."""
    return lambda rig, **options: closed_after(Driver(rig, **options)).connect()
