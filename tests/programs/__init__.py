"""Checks that need a process of their own. Each prints "passed" at its end."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax


def start(name, *arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if key != "JAXLENS_NUM_THREADS"}
    return subprocess.Popen(
        [sys.executable, "-m", f"tests.programs.{name}", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=inherited | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def join(port, rank):
    """As one of two processes on loopback."""
    address = f"127.0.0.1:{port}"
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
    jax.distributed.initialize(address, 2, int(rank), **options)


def assert_all_pass(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "passed" in output, output
    finally:
        for process in processes:
            process.kill()
