"""Native readers in a helper process, so that a file which crashes or hangs one costs only that file.

One helper serves all files. It imports NumPy and the reader's library, and is started again after any fault.
"""

import atexit
import importlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any, cast

import numpy as np

from hy2jax.io.arrays.containers.listing import Key, Listing, Reader

_CPU_SECONDS = {"listing": 20, "read": 300, "message": 20, "close": 20}  # then it is taken for an endless loop
# glibc is told to keep freed memory: ecCodes would otherwise get fresh pages for each message, at twice the time.
_HELPER_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_TOP_PAD_": str(1 << 26)}
_LOCK = threading.Lock()
_TOKENS = itertools.count()
_helpers: dict[int, subprocess.Popen[bytes]] = {}  # by the process that started it, since a fork must have its own


def open_reader(kind: str, path: str) -> Reader:
    """A reader of "hdf5", "hdf4", "geotiff" or "bufr" in this process."""
    return getattr(importlib.import_module(f"hy2jax.io.arrays.containers.{kind}"), f"{kind.title()}Reader")(path)


class IsolatedReader:
    """A reader in the helper. Whatever goes wrong there is a `RuntimeError` here."""

    def __init__(self, kind: str, path: str) -> None:
        self.file = (next(_TOKENS), kind, path)

    def listing(self) -> Listing:
        return _ask(self.file, "listing")

    def read(self, name: str, key: Key) -> np.ndarray:
        return _ask(self.file, "read", name, key)

    def ask_each(self, method: str, calls: list[tuple[Any, ...]]) -> tuple[list[Any], str | None]:
        """Make a few calls of a method that only this kind of reader has. The helper never waits between them.

        Returns:
            The results up to the first call that failed, and that call's fault, or None.
        """
        return _ask_each(self.file, method, calls)

    def close(self) -> None:
        if os.getpid() in _helpers:
            _ask(self.file, "close")


def _ask(file: tuple[int, str, str], method: str, *arguments: Any) -> Any:
    results, fault = _ask_each(file, method, [arguments])
    if fault is not None:
        raise RuntimeError(fault)
    return results[0]


def _ask_each(file: tuple[int, str, str], method: str, calls: list[tuple[Any, ...]]) -> tuple[list[Any], str | None]:
    with _LOCK:
        helper: Any = _helper()
        results, fault = list[Any](), None
        try:
            helper.stdin.write(b"".join(pickle.dumps((file, method, arguments)) for arguments in calls))
            helper.stdin.flush()
            while fault is None and len(results) < len(calls):
                result, fault = pickle.load(helper.stdout)
                results += [result] * (fault is None)
        except (OSError, EOFError, pickle.UnpicklingError):
            fault = f"it crashed or hung the {file[1].upper()} library"
        except BaseException:
            _stop()
            raise
        if fault is not None:
            _stop()  # the library's state can no longer be trusted
        return results, fault


def _helper() -> subprocess.Popen[bytes]:
    if os.getpid() in _helpers and _helpers[os.getpid()].poll() is not None:
        _stop()
    if os.getpid() not in _helpers:
        _helpers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _HELPER_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        with suppress(ImportError, AttributeError, OSError):  # on Linux, room for an answer while the next is made
            import fcntl

            fcntl.fcntl(cast(Any, _helpers[os.getpid()].stdout), fcntl.F_SETPIPE_SZ, 1 << 20)
    return _helpers[os.getpid()]


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        with suppress(OSError), helper:
            helper.kill()


def serve() -> None:
    """The helper's own loop, which ends with the process that started it."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a library prints is taken for an answer
    readers: dict[tuple[int, str, str], Reader] = {}
    with suppress(EOFError, BrokenPipeError):
        while True:
            file, method, arguments = pickle.load(sys.stdin.buffer)
            if hasattr(signal, "setitimer"):
                signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS[method])
            pickle.dump(_answer(readers, file, method, arguments), answers, protocol=5)
            answers.flush()


def _answer(readers: dict[Any, Reader], file: tuple[int, str, str], method: str, arguments: Any) -> tuple[Any, Any]:
    try:
        if method == "close":
            if file in readers:
                readers.pop(file).close()
            return None, None
        if file not in readers:
            readers[file] = open_reader(*file[1:])
        return getattr(readers[file], method)(*arguments), None
    except Exception as error:
        return None, str(error) or repr(error)
