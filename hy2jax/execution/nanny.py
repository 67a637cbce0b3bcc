"""A Dask nanny whose worker has its environment from its first moment."""

import asyncio
import os
import threading
from typing import Any

from distributed import Nanny

_ENVIRONMENT = threading.Lock()  # held while this process's environment is a worker's


class EarlyEnvironmentNanny(Nanny):
    """Dask sets `env` in a worker only after that has imported the user's script, and with it perhaps JAX.

    It also leaves its own variables set in the caller. So this process takes on the worker's environment just for the
    moment of the spawning, and gets its own back.
    """

    async def instantiate(self) -> Any:
        while not _ENVIRONMENT.acquire(blocking=False):  # other nannies share this thread's event loop
            await asyncio.sleep(0.01)
        before = {name: os.environ.get(name) for name in self.env}
        try:
            os.environ.update(self.env)
            started = asyncio.ensure_future(super().instantiate())
            while not started.done() and not (self.process and self.process.pid):
                await asyncio.sleep(0.01)
        finally:
            for name, value in before.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
            _ENVIRONMENT.release()
        return await started
