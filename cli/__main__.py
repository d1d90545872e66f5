"""`python -m fieldplan.cli` is the `fieldplan` command."""

from . import main

if __name__ == "__main__":
    main()
