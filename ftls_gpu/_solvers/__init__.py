"""The solvers. They see the data only through a `Problem`'s passes.

In every module here C = [A B] is m×k with k = n + d, and u is the unit roundoff. A solver finds right singular
vectors of C. The first ``rank`` are *kept* and the rest *dropped*; the place between them is the *cut*.
"""
