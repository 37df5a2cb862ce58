"""The methods of `tls`, a file each. `auto` has the table of their strategies."""
