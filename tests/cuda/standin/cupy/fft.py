"""Empty: array-api-compat only has to import it."""
