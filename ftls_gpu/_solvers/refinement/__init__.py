"""Refinement: the fast way to the d dropped directions of a generic problem with few responses.

`iteration` improves a guess, a pass a step, until the residuals bound its error. It needs a `proof.Start`: the guess, a
preconditioner, and a proof of the gap. Those come from a k×k matrix that is near CᴴC (`approximate_gram`), or from the
norms of the columns (`diagonal`). Whatever needs more directions, such as a tie or a nongeneric problem, is left
unproven.
"""
