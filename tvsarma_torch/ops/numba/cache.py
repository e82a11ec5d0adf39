"""Numba's disk cache, made so that no state of the disk can stop a fit."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core import caching
from numba.core.serialize import dumps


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


class ForgivingCache(caching.FunctionCache):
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
