"""The tuned CPU back end, for real data. Importing it imports Numba."""
