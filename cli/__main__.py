"""The `fieldplan` command as a process, which `python -m fieldplan.cli` starts too."""

from .commands import main

if __name__ == "__main__":
    main()
