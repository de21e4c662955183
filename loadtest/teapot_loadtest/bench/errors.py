"""The one error that the measuring tools raise."""


class BenchError(Exception):
    """A run cannot go on, or saved results cannot be read. The message is for the user."""
