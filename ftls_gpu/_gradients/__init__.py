"""Derivatives of fits, in PyTorch and JAX.

The solver is never differentiated. Its answer is detached, and the condition for the minimum is then solved again from
there in the framework's own operations, for `regressions` or `planes`. That changes no value, and has the derivatives
of the exact minimum up to the second. `attaching` adds them to a result; `live` has the arguments.
"""
