"""Executes the notebooks in place. If QUICK is set they shrink, and are not saved."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

QUICK = bool(os.environ.get("QUICK"))


def run(path: Path) -> None:
    notebook, start = nbformat.read(path, 4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:  # for sockets: two kernels could pick one port
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, timeout=600, record_timing=False, config=config).execute()
    if not QUICK:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    if QUICK:  # small runs spend their time compiling, on one core
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    with ThreadPoolExecutor(2 if QUICK else 1) as pool:
        list(pool.map(run, sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))))
