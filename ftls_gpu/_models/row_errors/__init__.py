"""York's fit, in any number of variables: TLS with an error for each entry.

A hyperplane z misses row c by r = c·z, and that miss has the variance s² = Σⱼ σⱼ² zⱼ². The fit minimizes χ² = Σ r²/s².
There is no closed form, and there may be several minima. `rows` reads the data, `newton` descends to a minimum, `line`
and `starts` search for a lower one, and `fit` puts these together.
"""
