"""Algebra on small dense matrices of any array-API library, the constants of the promises, and the warnings."""
