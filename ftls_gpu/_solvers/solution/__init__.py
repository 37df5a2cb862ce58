"""From singular vectors to X.

A method delivers a `spectrum.Spectrum`. `cut` settles the rank, with `ties`, truncation and Split, and solves for X.
`subspace` measures its cost on the data, `shrinkage` applies ``lam``, and `fit` holds the outcome.
"""
