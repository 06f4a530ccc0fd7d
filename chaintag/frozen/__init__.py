"""A finished linear model as a few arrays. It tags with numpy alone."""
