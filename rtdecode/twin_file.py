"""The twin file: an ``.npz`` of plain arrays, with the settings as UTF-8 JSON in ``rtdecode_twin``."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from rtdecode.atomic import atomic_write
from rtdecode.errors import InputError
from rtdecode.twin import Twin

VERSION = 1
MAX_BYTES = 2**30
_HEADER = "rtdecode_twin"
_ARRAYS = ("kernels", "knots", "log_odds", "history", "slots", "mean", "mixing", "autoregression")
_LISTS = {"unit_names": str, "output_names": str, "output_units": str, "circular": bool}


def save_twin(twin: Twin, path: str | os.PathLike[str], overwrite: bool) -> None:
    header: dict[str, Any] = {name: list(map(kind, getattr(twin, name))) for name, kind in _LISTS.items()}
    header |= {"version": VERSION, "bin": twin.bin}
    arrays: dict[str, Any] = {name: getattr(twin, name) for name in _ARRAYS}
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def load_twin(path: str | os.PathLike[str]) -> Twin:
    remedy = "Make one with rtdecode characterize FILE -o TWIN."
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Could not open the twin {path}: {error.strerror}. Check the path.") from error
    except InputError as error:
        raise InputError(f"{path} cannot be used as a twin. {error} {remedy}") from error
    except Exception as error:  # zipfile, zlib, numpy and json each have their own errors for damaged bytes
        raise InputError(f"{path} is damaged or is not a twin ({error}). {remedy}") from error


def _read(archive: zipfile.ZipFile) -> Twin:
    def array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    if f"{_HEADER}.npy" not in archive.namelist():
        raise InputError("It is another kind of file.")
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(f"It is over the limit of {MAX_BYTES >> 30} GiB.")
    header = json.loads(array(_HEADER).tobytes())
    if header["version"] > VERSION:
        raise InputError(f"Its format version, {header['version']}, is newer than this release reads ({VERSION}).")
    fields: dict[str, Any] = {name: tuple(map(kind, header[name])) for name, kind in _LISTS.items()}
    fields |= {name: array(name) for name in _ARRAYS}
    return Twin(bin=float(header["bin"]), **fields)
