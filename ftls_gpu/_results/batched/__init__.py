"""The results of many fits, and what is computed from them."""
