"""The functions of `chaintag` itself."""
