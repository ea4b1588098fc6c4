"""The public transforms and lensing operations, with their checks."""
