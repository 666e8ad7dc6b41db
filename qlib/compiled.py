"""How qlib compiles a loop: with Numba, and with a cache that follows the whole package's source.

Numba's own cache watches only the file in which a function stands. After an upgrade it would go
on using the old machine code of whatever that function calls in other files.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching


def source_digest() -> str:
    """A fingerprint of every source file of the package."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        with suppress(OSError):  # an editor's lock file may be a link to nothing
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_DIGEST = source_digest()


class _NamedBySource(caching.CompileResultCacheImpl):
    # The digest is in the file's name, because Numba unpickles an index before it checks its age,
    # and an old index may name a type that is gone.
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_DIGEST}.{super().get_filename_base(fullname, abiflags)}"


class _PackageCache(caching.FunctionCache):
    _impl_class = _NamedBySource

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        if source_digest() != _DIGEST:  # edited since it was imported: this code may be a mixture
            return
        with suppress(OSError):
            for stale in Path(self.cache_path).glob("*.nb[ci]"):
                if not stale.name.startswith(_DIGEST):
                    stale.unlink(missing_ok=True)
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile ``function`` at its first call. A decorator, with or without Numba's ``options``.

    The function runs without Python's lock, and divides by zero as NumPy does. Where no cache
    can be written, each process compiles it again. Under ``NUMBA_DISABLE_JIT=1`` it stays Python.
    """
    if function is None:
        return partial(compiled, **options)
    defaults: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    dispatcher: Any = numba.njit(function, **defaults | options)
    if dispatcher is not function:
        with suppress(RuntimeError):  # Numba found no folder that it may write to
            dispatcher._cache = _PackageCache(function)
    return dispatcher


#: For a loop that allocates nothing, which is quicker if Numba counts no references to its arrays.
uncounted = compiled(_nrt=False)
#: For a step of such a loop. Only compiled code may call it.
inlined = compiled(_nrt=False, forceinline=True, no_cpython_wrapper=True)


def record(whole: str, real: str = "", rows: str = "") -> np.dtype:
    """The type of a record with these named integers and floats, which are read as attributes.

    ``rows`` are indices. They have no sign, which spares Numba the test for a negative one.
    """
    kinds = ((whole, "i8"), (real, "f8"), (rows, "u4"))
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))
