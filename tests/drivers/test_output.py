import socket

import numpy as np
import pytest

from rtdecode import Estimate, Flags, InputError
from rtdecode.drivers.output import Output
from rtdecode.drivers.rules import Scaled, Threshold
from tests.engine.harness import Bench
from tests.models import random_model
from tests.processes import wait_until


class Written(list):
    write = list.append

    def close(self):
        self.append("closed")


def output_for(rule, outputs=1, safe=0.0):
    written = Written()
    output = Output(rule, lambda names: written, safe, print)
    output.handle(list(Bench(random_model(outputs=outputs)).messages()), 0.0)
    return output, written


def estimate(time, *values, flags=0):
    return Estimate(time, np.array(values, float), Flags(flags), time, time, np.array(values, float), 0, 0)


def play(output, values, **options):
    for index, value in enumerate(values):
        output.handle([estimate(index * 0.002, value, **options)], index * 0.002)


def test_gain_offset_limits_and_the_choice_of_outputs():
    output, written = output_for(Scaled(["stimulus[2]", "stimulus[0]"], 2, 1, -4, 4), outputs=3, safe=0.5)
    output.handle([estimate(0, 1, 99, -1), estimate(0.002, 9, 99, -9)], 0.0)
    output.close()
    assert written == [[0.5, 0.5], [-1, 3], [-4, 4], [0.5, 0.5], "closed"]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_trigger_has_hysteresis_and_a_refractory_time(sign):
    output, written = output_for(Threshold(sign * 10, sign, hysteresis=3, refractory=0.012))
    states = []
    for index, value in enumerate([9, 11, 8, 11, 6, 12, 12, 12, 7]):
        output.handle([estimate(index * 0.002, sign * value)], index * 0.002)
        states += written[-1]
    assert states == [0, 1, 1, 1, 0, 0, 0, 1, 0]
    assert len(written) == 5


@pytest.mark.parametrize("flags", [Flags.SOURCE_LOST | Flags.INCOMPLETE, Flags.WARMING_UP])
@pytest.mark.parametrize(("rule", "value"), [(Scaled, 5), (lambda: Threshold(1), 1)])
def test_a_lost_source_gives_the_safe_value_until_it_is_back(flags, rule, value):
    output, written = output_for(rule())
    play(output, [5])
    play(output, [7, 7], flags=flags)
    play(output, [5], flags=Flags.INCOMPLETE)
    assert written == [[0], [value], [0], [value]]


def test_silence_gives_the_safe_value():
    output, written = output_for(Scaled(), safe=-1)
    play(output, [5])
    output.handle([], 0.099)
    assert written[-1] == [5]
    output.handle([], 0.101)
    assert written[-1] == [-1]


def test_old_estimates_are_counted_and_not_sent():
    output, written = output_for(Scaled())
    output.handle([estimate(0, 1), estimate(1, 2, flags=Flags.OVERDUE), estimate(1.002, 3)], 1.002)
    assert (written, output.skipped) == ([[0], [3]], 2)


@pytest.mark.parametrize(("rule", "words"), [(Threshold(1), "--outputs"), (Scaled(["stimulus[9]"]), "Did you mean")])
def test_a_wrong_choice_of_outputs_is_named(rule, words):
    with pytest.raises(InputError, match=words):
        output_for(rule, outputs=2)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["upd:9000"], "Did you mean 'udp'"),
        (["udp:9", "--min", "1"], "safe value"),
        (["udp:9", "--above", "1", "--gain", "2"], "without --gain"),
        (["udp:9", "--gain", "nan"], "finite"),
    ],
)
def test_wrong_flags_are_refused(cli, flags, words):
    assert words in cli.run("output", *flags, status=2).stderr


def test_udp_goes_to_the_safe_value_when_the_driver_or_the_engine_dies(cli, tmp_path):
    random_model(unit_names=("left", "right")).save(tmp_path / "model.npz")
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(90)

        def settle():
            """The last value, once no more come."""
            listener.settimeout(2)
            with pytest.raises(TimeoutError):
                while True:
                    last = listener.recv(100)
            listener.settimeout(90)
            return last

        cli.start("output", f"udp:{listener.getsockname()[1]}", "--safe", "-1000")
        engine = cli.engine("model.npz", "--slack", "100ms")
        for victim in ("driver", "engine"):
            driver = cli.start("drive", "sim-h1")
            wait_until(lambda: listener.recv(100) != b"-1000\n")
            (driver if victim == "driver" else engine).kill()
            assert settle() == b"-1000\n"
