"""The machinery behind the top-level modules. Only the two names below are public."""

__all__ = ["ChaintagError", "__version__"]
__version__ = "0.1.0"


class ChaintagError(ValueError):
    """Bad input. The message is one line that names the cause, and the file and line if there is one."""
