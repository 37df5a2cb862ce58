"""Sketch operators, leverage scores and sampling."""
