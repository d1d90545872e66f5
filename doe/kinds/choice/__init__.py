"""The one way to choose sites, with its rivals and its promise."""
