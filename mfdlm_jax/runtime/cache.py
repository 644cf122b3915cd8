"""Values kept on disk from one process to the next: compiled programs, and what tracing found out about a model.

An entry's name is a digest of its description, of this package's source, and of the libraries, settings and machine.
Its content begins with a digest of the name and the rest, and it appears whole or not at all. So an entry is either
right or not found. Nothing that goes wrong here stops a fit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import uuid
from pathlib import Path
from typing import Any

import jax

_SUFFIX = ".mfdlm"
_DEFAULT_MEGABYTES = 1000
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy")


def _source() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.digest()


_SOURCE_AT_IMPORT = _source()


@functools.cache
def _machine() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = [f"model name {platform.node()}"]
    processor = sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))})
    devices = [(device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    versions = [getattr(__import__(name), "__version__", "") for name in _LIBRARIES]
    return repr((sys.version, platform.machine(), processor, devices, versions))


def _folder() -> Path | None:
    """Entries are code, so a folder in which others can write is not used."""
    try:
        name = os.environ.get("MFDLM_CACHE")
        if name == "":
            return None
        folder = Path(name or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mfdlm_jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002)
    return None if shared else folder


def _path(description: str) -> Path | None:
    folder = _folder()
    if folder is None:
        return None
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    text = repr((settings, _machine())) + description
    return folder / (hashlib.sha256(_SOURCE_AT_IMPORT + text.encode()).hexdigest() + _SUFFIX)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(description: str) -> Any:
    """The value that was written with this description, or None."""
    path = _path(description)
    if path is None:
        return None
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    seal, content = whole[:32], whole[32:]
    if seal != _seal(path, content):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return pickle.loads(content)


def write(description: str, value: Any) -> None:
    """Keep `value`, and drop the entries used least recently until the folder is within its limit."""
    path = _path(description)
    # If the source was edited meanwhile, there is no telling which version made the value.
    if path is None or _source() != _SOURCE_AT_IMPORT:
        return
    content = pickle.dumps(value)
    temporary = path.with_name(uuid.uuid4().hex + _SUFFIX)
    with contextlib.suppress(OSError):
        temporary.write_bytes(_seal(path, content) + content)
        temporary.replace(path)
    _prune(path.parent)


def _limit() -> float:
    try:
        return 1e6 * float(os.environ.get("MFDLM_CACHE_MB", ""))
    except ValueError:
        return 1e6 * _DEFAULT_MEGABYTES


def _prune(folder: Path) -> None:
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    room = _limit()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()
