"""Wiener filters, and the iteration that solves them."""
