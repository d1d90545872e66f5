"""The command line: argument parsing and printing."""

from .commands import main

__all__ = ["main"]
