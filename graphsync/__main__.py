"""The command's entry point, also as `python -m graphsync`."""

import gc
import sys


def main() -> int:
    """Importing NumPy and Numba takes long enough for a Ctrl-C, so it happens inside the `try`."""
    try:
        # The imports create many objects that live to the end. Searching them for garbage,
        # then and again at the exit, would take a good part of a short run.
        gc.disable()
        from graphsync.cli.main import main as run_command

        gc.freeze()
        gc.enable()
        status = run_command()
        gc.freeze()
        return status
    except (KeyboardInterrupt, ImportError, RuntimeError) as error:
        # Extension modules and class bodies wrap an interrupt in an error of their own.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        print("graphsync: interrupted", file=sys.stderr)
        return 130


if __name__ == "__main__":
    raise SystemExit(main())
