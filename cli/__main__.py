"""The `fieldplan` command as a process, which `python -m fieldplan.cli` starts too."""

import gc

from .commands import main


def run() -> None:
    """Run the command that the process was started with, and exit.

    The libraries hold a million objects and no garbage. Searching those again and again, and once
    more on the way out, would take a tenth of a small design's time.
    """
    gc.set_threshold(50_000)
    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
