"""Reconstruction of the lensing potential."""
