"""The benchmark, and the problems and peers that it shares with the demo."""
