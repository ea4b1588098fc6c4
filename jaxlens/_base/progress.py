"""The progress bar."""

import warnings

with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a bar of text
    from tqdm.auto import tqdm

__all__ = ["tqdm"]
