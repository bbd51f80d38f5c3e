"""Only the path by which users' own pyproject.toml files name the simulation's apps."""
