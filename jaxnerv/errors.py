"""The exception that stands for a user's mistake rather than a bug."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the remedy in one or two lines.

    Examples:
        >>> try:
        ...     jaxnerv.read_video("missing.mp4")
        ... except jaxnerv.InputError as error:
        ...     "missing.mp4" in str(error)
        True
    """


class InstallationError(InputError):
    """A file of the package is damaged. No other choice of settings should hide that."""
