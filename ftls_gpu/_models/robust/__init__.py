"""Fits through outliers.

`sampling` takes a bounded `sample` of each fit's rows. `search` draws trial hyperplanes through minimal `subsets` of
it, `ranking` compares them, and `scale` finds a threshold if none is given. `refitting` then repeats the ordinary fit
on all the rows until its inliers settle. All of that has a leading axis over the fits. `one` and `many` only supply the
rows and the ordinary fit.
"""
