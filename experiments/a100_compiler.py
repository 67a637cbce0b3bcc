"""Compile for an NVIDIA A100 on a machine that has none, and read what XLA and ptxas made. Nothing is run."""

import os
import re
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

# XLA's GpuTargetConfigProto for the card of 40 GB.
TARGET = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 10 }
runtime_version { major: 12 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  device_memory_size: 42298834944 l2_cache_size: 41943040 memory_bandwidth: 1555200000000
}
"""


class Compiled(NamedTuple):
    """What the compiler made of one program."""

    kernels: int  # XLA's fusions
    spill_bytes: int  # of the kernel that spills the most registers
    loop_steps: float  # of all loops together; infinite if any loop's length is not known beforehand
    megabytes: float  # of arguments, results and working space


@cache
def cards():
    return topologies.get_topology_desc("any", "cuda", target_config=TARGET, topology="1x1x4").devices


def compiled(program, arguments, card=0):
    """Compile a jitted `program` for arguments of these shapes and types on one of the `cards`."""
    on_card = SingleDeviceSharding(cards()[card])
    kinds = jax.tree.map(jax.typeof, arguments)
    given = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type, sharding=on_card), kinds
    )
    lowered = program.trace(*given).lower(lowering_platforms=("cuda",))
    with _native_log() as log, _not_cached():
        executable = lowered.compile()
    text, memory = executable.as_text(), executable.memory_analysis()
    counts = [re.search(r'known_trip_count":\{"n":"(\d+)"', line) for line in text.splitlines() if " while(" in line]
    return Compiled(
        text.count(" fusion("),
        max(map(int, re.findall(r"(\d+) bytes spill stores", "".join(log))), default=0),
        sum(int(count[1]) if count else float("inf") for count in counts),
        (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / 1e6,
    )


@contextmanager
def _not_cached():
    """Keep what is compiled out of JAX's cache: coming from there, it would report no spill."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, 1e9)
    try:
        yield
    finally:
        jax.config.update(name, before)


@contextmanager
def _native_log():
    """Collect what XLA writes to standard error, which is the only place where it passes on ptxas's warnings."""
    lines, original = [], os.dup(2)
    sys.stderr.flush()
    with tempfile.TemporaryFile("w+") as file:
        os.dup2(file.fileno(), 2)
        try:
            yield lines
        finally:
            os.dup2(original, 2)
            os.close(original)
            file.seek(0)
            lines += file.readlines()
