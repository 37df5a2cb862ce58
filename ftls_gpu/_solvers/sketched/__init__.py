"""The methods of `ftls`. `auto` has the table of their strategies.

No fixed size of sketch is enough for every input, so each answer is checked against a lower bound on the optimum.
"""
