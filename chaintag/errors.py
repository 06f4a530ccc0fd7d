"""The one exception that a user's mistake raises."""


class ChaintagError(ValueError):
    """Bad input. The message is one line that names the cause, and the file and line if there is one."""


class MissingCode(ChaintagError):
    """A package is not installed, or a model's own class is not at hand. Its file may well be sound."""
