"""From an observation to debiased bandpowers of the lensing spectrum, and their likelihood."""
