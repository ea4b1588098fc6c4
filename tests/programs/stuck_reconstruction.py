"""Has opened the checkpoint that is its argument, and waits in its set-up to be killed."""

import sys
import time

import tests.conftest  # noqa: F401
from jaxlens._estimators import reconstruct
from tests.estimators.test_checkpoint import run


def wait(*_, **__):
    print("stuck", flush=True)
    time.sleep(600)


if __name__ == "__main__":
    reconstruct.vet = wait
    run(sys.argv[1])
