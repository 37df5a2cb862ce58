"""The library's warnings and errors."""


class NongenericWarning(UserWarning):
    """No ``X`` attains the optimal cost, so the fit was truncated or split."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than the function promises."""


class NotEnoughMemoryError(MemoryError, ValueError):
    """A job was refused before it started. Callers may catch it as either kind."""
