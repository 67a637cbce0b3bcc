"""Where and how the model runs: precision, devices, compiler options, and blocks of one size."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count
from typing import Any, TypeVar

import jax
import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.execution.cache import cache_folder, remove_damaged_code
from hy2jax.execution.cards import idle_card_advice
from hy2jax.execution.programs import KeptProgram
from hy2jax.granule.rows import WIDTH
from hy2jax.model.numerics.fusion import barriers_reach_fusion
from hy2jax.model.parameters import Instrument
from hy2jax.threads import thread_count

PRECISIONS = ("float64", "float32")
CPU_STEP = 8192  # pulses whose intermediate values fit a core's cache
_BLOCK = 65_536  # pulses: they fill a large card's threads, and an orbit's last block adds little padding
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The first lets `fusion_barrier` reach the fusion pass. The second would split the small loops of blocks, which
    # already run on a thread each, among more threads, for a third more CPU time.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # so that few values are alive at a time
    "xla_cpu_use_fusion_emitters": False,  # the older emitters vectorise this model's loops far better
}

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Runtime:
    """Devices, a precision, and the number of rows in a block. The devices take whole blocks in turn."""

    devices: tuple[Any, ...]
    precision: str
    rows: int

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @contextmanager
    def scope(self) -> Iterator[None]:
        """This precision and device, for the calling thread alone."""
        with jax.enable_x64(self.precision == "float64"), jax.default_device(self.devices[0]):
            yield

    def on_one(self, number: int) -> "Runtime":
        """The same on one of the devices, which consecutive numbers take in turn."""
        return replace(self, devices=(self.devices[number % len(self.devices)],))

    def part_size(self, on_cpu: int) -> int:
        """How many pulses to compute at a time: so many on a CPU, whose cache is small, and a block on a card."""
        return on_cpu if self.on_cpu else self.rows * WIDTH

    def compile(self, function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
        """`function` jitted for these devices, once for each set of keyword arguments."""
        return _jitted(function, tuple(static.items()), _platform(self.devices[0]), 0)

    def over_rows(self, function: Callable[..., Any], step: int = CPU_STEP, **static: Any) -> Callable[..., Any]:
        """`function(shared, rows)` jitted for a block. The CPU takes `step` pulses at a time, and a card all at once.

        Every array of `rows` and of the result has the rows on its first axis.
        """
        if not self.on_cpu:
            return self.compile(function, **static)
        return _jitted(function, tuple(static.items()), "cpu", max(1, step // WIDTH))

    def fetch(self, results: Any) -> Any:
        """A program's results as NumPy's arrays. A card's transfers all start at once, and the CPU needs none."""
        return jax.tree.map(np.asarray, results) if self.on_cpu else jax.device_get(results)

    def spread(self, work: Callable[[Any, Item], Result], shared: Any, items: Iterable[Item]) -> Iterator[Result]:
        """`stream` of `work(shared, item)` on each device in turn. A device gets its copy of `shared` once."""

        @cache
        def copy_on(own: Runtime) -> Any:
            with own.scope():
                return jax.device_put(_unnamed(shared), own.devices[0])

        def in_turn(turn: tuple[Runtime, Any, Item]) -> Result:
            with turn[0].scope():
                return work(*turn[1:])

        turns = zip(map(self.on_one, count()), items, strict=False)
        return self.stream(in_turn, ((own, copy_on(own), item) for own, item in turns))

    def stream(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`work` on each item, in order, a few at a time. Items are drawn, and results used, in the caller's thread."""

        def scoped(item: Item) -> Result:
            with self.scope():
                return work(item)

        threads = thread_count() if self.on_cpu else max(thread_count(), len(self.devices) + 1)
        with ThreadPoolExecutor(threads) as pool:
            pending: deque[Future[Result]] = deque()
            for item in items:
                pending.append(pool.submit(scoped, item))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def map(self, function: Callable[..., Any], shared: Any, batch: Any, size: int, **static: Any) -> Any:
        """`function(shared, part)` over parts of one size of a batch of any length; the result is NumPy's."""
        length, kernel = len(jax.tree.leaves(batch)[0]), self.compile(function, **static)

        def work(shared: Any, start: int) -> Any:
            index = np.minimum(np.arange(start, start + size), length - 1)
            result = kernel(shared, jax.tree.map(lambda values: values[index], batch))
            return jax.tree.map(lambda values: values[: length - start], self.fetch(result))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *self.spread(work, shared, range(0, length, size)))


def choose_runtime(device: str | None = None, precision: str = "float64", block_size: int | None = None) -> Runtime:
    """`device` is "cpu", "gpu", or one of them as in "gpu:1". By default, all local devices of JAX's own choice."""
    if precision not in PRECISIONS:
        raise InputError("precision", f"must be one of {PRECISIONS}, not {precision!r}")
    platform, _, number = (device or "").lower().partition(":")
    try:
        devices = jax.local_devices(backend=None if platform in ("", "auto") else platform)
        devices = [devices[int(number)]] if number else devices
    except (RuntimeError, IndexError, ValueError) as error:
        found = ", ".join(f"{item.platform}:{item.id}" for item in jax.local_devices())
        wants_card = platform in ("gpu", "cuda") and jax.default_backend() == "cpu"
        advice = f"; {idle_card_advice() or 'for a GPU, install the extra cuda12 or cuda13'}" if wants_card else ""
        raise InputError("device", f"there is no '{device}' here, only {found}{advice}") from error
    if platform in ("", "auto") and devices[0].platform == "cpu":
        _mention_idle_card()
    if block_size is not None and not 1 <= block_size <= 1 << 24:
        raise InputError("block size", f"must be from 1 to {1 << 24:,} pulses, not {block_size}")
    rows = 2 ** int(np.ceil(np.log2(max(1, (block_size or _BLOCK) / WIDTH))))
    return Runtime(tuple(devices), precision, rows)


def enable_compilation_cache() -> None:
    """Keep compiled code on disk. The commands and bulk workers do this; the library leaves JAX's settings alone."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = cache_folder() / "jax"
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            return
        remove_damaged_code(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@cache
def _mention_idle_card() -> None:
    """Once in a process, and not if JAX has been told to keep to the CPU."""
    if jax.config.jax_platforms != "cpu" and (advice := idle_card_advice()):  # type: ignore[attr-defined]
        warn("device", f"using the CPU: {advice}. Asking for the device 'cpu' silences this")


@cache
def _cpu_options() -> dict[str, Any]:
    """The options that this version of XLA still has."""
    options = dict(_CPU_OPTIONS)
    while options:
        try:
            with jax.default_device(jax.devices("cpu")[0]):
                jax.jit(abs, compiler_options=options).lower(np.float32(1)).compile()
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return options


def _unnamed(tree: Any) -> Any:
    def is_instrument(node: Any) -> bool:
        return isinstance(node, Instrument)

    return jax.tree.map(lambda node: node.unnamed() if is_instrument(node) else node, tree, is_leaf=is_instrument)


def _platform(device: Any) -> str:
    """The name under which JAX lowers programs for this device."""
    if device.platform != "gpu":
        return str(device.platform)
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"


@cache
def _jitted(
    function: Callable[..., Any], static: tuple[tuple[str, Any], ...], platform: str, rows_per_step: int
) -> KeptProgram:
    traced: Callable[..., Any] = partial(function, **dict(static))
    if rows_per_step:
        traced = partial(_in_steps, traced, rows_per_step)
    options = (_cpu_options() or None) if platform == "cpu" else None
    return KeptProgram(barriers_reach_fusion()(traced), options, platform, function, static, rows_per_step)


def _in_steps(function: Callable[[Any, Any], Any], per_step: int, shared: Any, rows: Any) -> Any:
    """`function(shared, rows)`, computed for so many rows at a time."""
    length = len(jax.tree.leaves(rows)[0])
    if per_step >= length:
        return function(shared, rows)
    steps = jax.tree.map(lambda values: values.reshape(length // per_step, per_step, *values.shape[1:]), rows)
    results = jax.lax.map(partial(function, shared), steps)
    return jax.tree.map(lambda values: values.reshape(length, *values.shape[2:]), results)
