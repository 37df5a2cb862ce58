"""Checks on data as people have it: with gaps, times and outliers, or inside a training loop.

A peer that is not installed is left out. Each peer's answer is held against ours before either is timed.
"""
