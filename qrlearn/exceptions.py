"""The errors and warnings that qrlearn adds to scikit-learn's."""

__all__ = ["ExtrapolationWarning", "NotIdentifiedError"]


class NotIdentifiedError(ValueError):
    """The data cannot determine what was asked for.

    Raised when nobody survives to ``t0``, when there are too few events, or when follow-up
    never reaches the quantile. The message says what can be estimated instead.
    """


class ExtrapolationWarning(UserWarning):
    """A result lies beyond the follow-up that supports it."""
