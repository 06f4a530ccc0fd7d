"""The one exception that a user's mistake raises."""


class ChaintagError(ValueError):
    """Bad input. The message is one line that names the cause, and the file and line if there is one."""
