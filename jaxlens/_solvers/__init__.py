"""Iterative solvers that know nothing of the sky."""
