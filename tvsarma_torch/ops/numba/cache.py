"""Numba's disk cache, made so that no state of the disk can stop a fit."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.serialize import dumps

from .vector import WIDTH


class _Checked(caching.CompileResultCacheImpl):
    """Stores a checksum, because damaged machine code would crash the process."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise OSError("a cached kernel is damaged")
        return super().rebuild(context, pickle.loads(content))


class _Forgiving(caching.FunctionCache):
    """What cannot be read is compiled again, and what cannot be written is not kept."""

    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


@cache
def _fingerprint() -> str:
    """Numba notices a change to a kernel's own file only, so cache files carry this hash too."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def cache_for(function: Callable[..., None]) -> Any:
    """The function's cache, or None if no folder can be written."""
    function.__qualname__ = f"{function.__name__}_{WIDTH}_{_fingerprint()}"
    try:
        return _Forgiving(function)
    except (RuntimeError, OSError):
        return None
