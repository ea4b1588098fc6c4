"""What users add to the model: distortions of the sky, and tracers of the matter."""
