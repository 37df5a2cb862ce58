"""Fits through outliers.

`search` finds the best hyperplanes of a bounded `sample` (`sampling`) of each fit's rows, from minimal `subsets`, and a
threshold (`scale`) if none is given. `refitting` repeats the ordinary fit on all the rows until its inliers settle.
All of that has a leading axis over the fits. `one` and `many` only supply the rows and the ordinary fit.
"""
