"""Data in Dask collections. Each pass is a graph: a task for each block of rows, and a tree of merges."""
