"""Loads the compiled kernels for this CPU, and holds their process-wide settings."""

import contextvars
import importlib
import multiprocessing
import operator
import os

import joblib

_MOST_THREADS = 4096

# For the transforms that one Python thread asks for, in place of the process's number.
call_threads = contextvars.ContextVar[int | None]("call_threads", default=None)

supported_instruction_sets: list[str] = importlib.import_module(
    f"{__name__}._baseline"
).supported_instruction_sets()


def _choose_instruction_set() -> str:
    name = os.environ.get("JAXLENS_INSTRUCTION_SET") or supported_instruction_sets[0]
    if name not in supported_instruction_sets:
        raise ValueError(
            f"JAXLENS_INSTRUCTION_SET is {name!r}, but this CPU runs only "
            f"{', '.join(supported_instruction_sets)}. Choose one of those, or unset it."
        )
    return name


def _is_worker() -> bool:
    # A spawned worker has its name, but not yet its parent, while it imports the main module.
    named = multiprocessing.current_process().name != "MainProcess"
    return named or multiprocessing.parent_process() is not None


def _openmp_thread_count() -> int | None:
    """The outermost level's. Other libraries share the variable, so a bad value is left to them."""
    try:
        count = int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0])
    except ValueError:
        return None
    return min(count, joblib.cpu_count()) if count > 0 else None


def _requested_thread_count() -> int | None:
    text = os.environ.get("JAXLENS_NUM_THREADS", "").strip()
    if not text:
        return _openmp_thread_count()
    if not text.isdecimal() or not 1 <= int(text) <= _MOST_THREADS:
        raise ValueError(
            f"JAXLENS_NUM_THREADS is {text!r}; expected an integer from 1 to {_MOST_THREADS}."
        )
    return int(text)


_instruction_set = _choose_instruction_set()
kernels = importlib.import_module(f"{__name__}._{_instruction_set}")
_chosen_threads = _requested_thread_count()
# Workers share the CPUs with each other, and none knows how many there are.
kernels.set_thread_count(_chosen_threads or (1 if _is_worker() else joblib.cpu_count()))
os.register_at_fork(after_in_child=lambda: kernels.set_thread_count(_chosen_threads or 1))


def instruction_set() -> str:
    """The kernels in use: "avx512", "avx2" or "baseline".

    The best one is chosen at import, unless `JAXLENS_INSTRUCTION_SET` names another.
    """
    return _instruction_set


def num_threads() -> int:
    """The number of threads that a kernel uses, unless the system refuses so many."""
    return kernels.thread_count()


def set_num_threads(count: int) -> None:
    """Sets the number of threads for all later kernel calls, also in code already compiled.

    It starts as `JAXLENS_NUM_THREADS`, or else as the number of CPUs that the process may use, up
    to `OMP_NUM_THREADS`. With neither variable, a `multiprocessing` worker or a forked child has 1.
    """
    global _chosen_threads
    if not 1 <= operator.index(count) <= _MOST_THREADS:
        raise ValueError(f"The thread count is {count}; expected 1 to {_MOST_THREADS}.")
    kernels.set_thread_count(count)
    _chosen_threads = count


def release_scratch() -> None:
    """Frees the scratch memory that the kernels keep between calls.

    That is at most 1.5 GiB, and 32 MiB more for each thread beyond 8.
    """
    kernels.release_scratch()
