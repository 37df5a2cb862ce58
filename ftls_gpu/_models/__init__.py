"""Error models. All but an error for each entry come down to plain TLS on other columns: see `reduction`."""
