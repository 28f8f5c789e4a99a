import re
from pathlib import Path

import pytest

from rtdecode import InputError
from rtdecode.cli.rig_file import read_rig

VERSION_1 = Path(__file__).parent / "files" / "rig-v1.toml"
SOURCE = '[source]\ndriver = "sim-h1"\n'


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_tables_become_commands(tmp_path, encoding, newline):
    path = tmp_path / "rig.toml"
    path.write_text(VERSION_1.read_text(encoding="utf-8"), encoding=encoding, newline=newline)
    rig = read_rig(path)
    assert (rig.folder, rig.address) == (tmp_path.resolve(), "127.0.0.1:6000")
    assert [re.sub(r"\d{4}-\d\d-\d\d_[-\d]{8}", "TIME", " ".join(part.arguments)) for part in rig.parts] == [
        "run --sources 2 -- modèle.npz",
        "record -- -TIME.rtd",
        "output --gain -0.5 -- udp:9000",
        "recalibrate",
        "view",
        "drive replay --band 300 5000 --dead-time 1ms --common-reference -- day 1.wav",
        "drive sim-h1",
    ]


def test_the_example_is_valid():
    assert len(read_rig(Path(__file__).parents[2] / "examples" / "rig.toml").parts) == 6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('modle = "a"\n' + SOURCE, "Did you mean 'model'?"),
        (SOURCE + "[recordng]", "Did you mean 'recording'?"),
        (SOURCE + "sede = 1", "[source] has no key 'sede'. Did you mean 'seed'?"),
        (SOURCE + "[engine]\nzzz = 1", "It takes 'release', 'slack'"),
        (SOURCE + 'model = "a"', "Move it above the first table"),
        ('[source]\ndriver = "openephys"', "Did you mean 'open-ephys'?"),
        ('[source]\ndirver = "lsl"', "Did you mean 'driver'"),
        (SOURCE + "[engine]\nslack = 5", "Spell its unit"),
        (SOURCE + "[engine]\nslack = 5ms", "straight quotes"),
        (SOURCE + 'seed = "one"', "'seed'"),
        (SOURCE + 'repeats = "no"', "true or false"),
        (SOURCE + "band = 300", "a list of 2"),
        (SOURCE + "[recording]", "needs the key 'file'"),
        (SOURCE + "[[engine]]\n[[engine]]", "only one"),
        ('source = "sim-h1"', "must be a table"),
        ('model = "C:\\temp\\new.npz"\n' + SOURCE, "single quotes"),
        ('model = "C:\\Users\\a.npz"\n' + SOURCE, "single quotes"),
        ("version = 2\n" + SOURCE, "Upgrade"),
        ("", "no [source]"),
    ],
)
def test_mistakes_are_named(tmp_path, text, words):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(words)):
        read_rig(tmp_path / "rig.toml")
