"""Speed, memory and accuracy beside the peers. Run `python -m benchmarks --help`."""

import jax

jax.config.update("jax_enable_x64", True)
