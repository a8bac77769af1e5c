"""Numba compilation with a disk cache that suits workflows.

Numba's own cache misses edits to callees in other files, fails where no folder is writable, and
numbers its files through an index on which jobs with different CPUs can race. Here each compiled
function is one checksummed file, named by all that it depends on and put in place atomically.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock, Timeout
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys

from vigilflow.hmm.atomic import write_atomically

# Their annotations lack some of the options.
_njit: Any = numba.njit
_config: Any = numba.config

_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT_S = 120


def cached_njit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Like `numba.njit(cache=True, nogil=True, error_model="numpy")`, with or without options.

    The cache follows the function's module and all modules of its package that it imports.
    """
    if function is None:
        return functools.partial(cached_njit, **options)
    dispatcher = _njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _Cache(function, self_contained=options.get("_nrt") is False)
    return dispatcher


# The HMM's kernels allocate nothing, so they run without Numba's reference counting, whose atomic
# operations would cost more than the arithmetic of a small model.
kernel: Any = cached_njit(_nrt=False, no_cfunc_wrapper=True)
# Callable only from compiled code, and cached as part of the kernels that call it.
_INNER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
subroutine: Any = _njit(error_model="numpy", **_INNER)
# For a subroutine with one caller and many arrays, which a call would copy field by field.
inlined: Any = _njit(error_model="numpy", forceinline=True, **_INNER)


def cpu_has(feature: str) -> bool:
    """Whether the CPU that Numba compiles for has a feature, by LLVM's name for it."""
    chosen = _config.CPU_FEATURES
    return f"+{feature}" in (codegen.get_host_cpu_features() if chosen is None else chosen).split(
        ","
    )


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any], self_contained: bool) -> None:
        self._self_contained, self._turn = self_contained, contextlib.ExitStack()
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")
        self._source = Path(function.__code__.co_filename)
        # Read at import, so that an edit while a job runs cannot file old code under a new name.
        self._version = _digest(sorted(_sources(function.__module__, {}).items()))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """A process that finds nothing compiles, and the others wait for its result."""
        name = self._file_name(sig, target_context)
        if (found := self._load(name, target_context)) is None:
            self._take_turn()
            if (found := self._load(name, target_context)) is not None:
                self._turn.close()
        return found

    def _take_turn(self) -> None:
        for folder in _folders(self._source):
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                lock = FileLock(folder / f"{self._name}.lock", _LONGEST_WAIT_S)
                with contextlib.suppress(Timeout, NotImplementedError):
                    self._turn.enter_context(lock)
                return

    def _load(self, name: str, target_context: Any) -> Any:
        for folder in _folders(self._source):
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                if not self._self_contained:  # it loads all of Numba's library, and parts of SciPy
                    target_context.refresh()
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with self._turn:
            self._save(sig, cres)

    def _save(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals or not self._source.is_file():
            return
        payload = serialize.dumps(cres._reduce())
        name = self._file_name(sig, cres.target_context)
        for folder in _folders(self._source):
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                write_atomically(folder / name, hashlib.sha256(payload).digest() + payload)
                for other in folder.glob(f"{self._name}-*.kernel"):
                    if not other.name.startswith(f"{self._name}-{self._version}-"):
                        other.unlink(missing_ok=True)
                return

    def _file_name(self, sig: Any, target_context: Any) -> str:
        machine = target_context.codegen().magic_tuple()
        tools = (sys.version, numba.__version__, np.__version__, _config.BOUNDSCHECK)
        return f"{self._name}-{self._version}-{_digest((str(sig), machine, tools))}.kernel"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _sources(module: str, found: dict[str, str]) -> dict[str, str]:
    """The digests of a module and of the modules of its package that it draws on."""
    path = getattr(sys.modules.get(module), "__file__", None)
    if module in found or not path or not Path(path).is_file():
        return found
    text = Path(path).read_bytes()
    found[module] = hashlib.sha256(text).hexdigest()
    for imported in _imports(text, sys.modules[module].__package__ or ""):
        if imported.partition(".")[0] == module.partition(".")[0]:
            _sources(imported, found)
    return found


@functools.cache
def _imports(text: bytes, package: str) -> list[str]:
    """The modules that a file imports at its top level."""
    names = []
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            inside = [f"{base}.{alias.name}" for alias in node.names]
            names += [name if name in sys.modules else base for name in inside]
    return names


def _folders(source: Path) -> Iterator[Path]:
    """Where compiled code may be kept, best first."""
    installation = _digest(str(source.parent))
    if _config.CACHE_DIR:
        yield Path(_config.CACHE_DIR, "vigilflow", installation)
    else:
        yield source.parent / "__pycache__"
    with contextlib.suppress(RuntimeError):  # a user without a home
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(home, "vigilflow", "kernels", installation)
    if hasattr(os, "getuid"):
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir(), f"vigilflow-kernels-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            # The files are code, so a folder that others can write to is not to be read.
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                yield private / installation
