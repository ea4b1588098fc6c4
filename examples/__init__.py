"""Whole programs that use jaxlens. Run one from the checkout as `python -m examples.NAME`."""
