"""The warnings that users can filter."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for."""
