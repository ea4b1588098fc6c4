"""Whether data could come from their model. If not, a search may still converge, to nonsense."""
