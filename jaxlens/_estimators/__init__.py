"""Estimators of the lensing potential."""
