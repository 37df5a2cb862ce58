"""The public functions: their docstrings, the checks of their options, and the way from arguments to a result."""
