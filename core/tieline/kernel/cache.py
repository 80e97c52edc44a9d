"""Keeps compiled code on disk.

numba's own cache overlooks changes to the files that a function calls into, and ignores a folder that it
cannot write to. This one is named after the content of all kernel sources, and a read-only copy will do.
"""

import hashlib
import inspect
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.registry import cpu_target
from numba.misc.appdirs import user_cache_dir

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
# Where kernel code stands, beside the folder of the entry itself, and where it takes constants from.
_SOURCES = ("kernel/*.py", "design/*.py", "filtering/*.py", "faults/*.py", "records.py")
_DECLARES = re.compile(rb"Compiled|@compiled|@entry|@intrinsic")
_CONSTANTS = ("thresholds.py", "records.py")


def enable_cache(dispatcher: Any) -> None:
    if _folder_for(dispatcher.py_func):
        dispatcher._cache = _Cache(dispatcher.py_func)


def _folder_for(function: Callable[..., Any]) -> Path | None:
    return cache_folder(Path(inspect.getfile(function)).parent)


@cache
def cache_folder(beside: Path) -> Path | None:
    """The first place that has this version of the kernel, or else the first that can take it."""
    name = f"tieline-kernel-{source_version(beside)}"
    places = [os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache_dir("tieline", False)]
    folders = [Path(place, name) for place in places if place]
    for folder in folders:
        with suppress(OSError):
            if any(folder.glob("*.nbi")):
                return folder
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    log.warning("Each start compiles the kernel anew. Set NUMBA_CACHE_DIR to a folder that can be written.")
    return None


def source_version(beside: Path) -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {processor}".encode())
    shared = [path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)]
    for path in sorted({*shared, *beside.glob("*.py")}):
        # A file that declares nothing for the kernel cannot change it.
        if _DECLARES.search(source := path.read_bytes()) or path.name in _CONSTANTS:
            digest.update(source)
    return digest.hexdigest()[:16]


class _Locator:
    """What numba asks of the place of a cache. The folder's name tells versions apart."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._path = str(_folder_for(function))

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return self._path

    def ensure_cache_path(self) -> None:
        os.makedirs(self._path, exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"


class _Located(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(FunctionCache):
    _impl_class = _Located

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            log.warning("The cached kernel in %s is damaged, and is compiled anew.", self.cache_path)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full or read-only disk costs only the next start's time.
        with suppress(OSError):
            super().save_overload(signature, compiled)
