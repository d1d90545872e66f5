"""Studies of a pest that has yet to be found."""
