"""All that touches the m rows of the data.

`passes` defines the operations, each with a default. `generic`, `cpu`, `cuda` and `dask` implement them. `host` moves
from NumPy to `cpu` once compiling pays, and `dispatch` chooses for data in memory. `problem` wraps them in the checked
view that solvers use.
"""
