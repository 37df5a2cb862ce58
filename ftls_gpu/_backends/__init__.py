"""All that touches the m rows of the data.

`passes` defines the operations, each with a default. `generic`, `cpu`, `cuda` and `dask` implement them, and `dispatch`
chooses among the first three. `problem` wraps them in the checked view that solvers use.
"""
