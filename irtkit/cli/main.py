"""The entry point of the ``irtkit`` command: run a command, and print what it yields.

The exit status is 0 for success, 1 for a problem with the input, the disk or the memory, and 2
(from argparse) for a wrong flag. It is 130 after Ctrl-C and 141 after a closed pipe, which are
the numbers that a shell reports for those two signals.
"""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from irtkit.cli import analyze, linking, plot, regress, score
from irtkit.cli.arguments import parse
from irtkit.cli.messages import plain_notices, print_message
from irtkit.support.errors import DownloadError, InputError
from irtkit.support.files import cannot_write
from irtkit.support.progress import progress_allowed

_STATUS_ERROR = 1
_STATUS_INTERRUPTED = 130
_STATUS_BROKEN_PIPE = 141

_COMMANDS = {
    "analyze": analyze.run,
    "score": score.run,
    "regress": regress.run,
    "link": linking.run_link,
    "crosswalk": linking.run_crosswalk,
    "plot": plot.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's arguments, and return the exit status."""
    # With the plotting libraries loaded, each full garbage collection is slow, and so are those at
    # exit. So collect less often, and at exit skip the objects that exist by then.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    options = parse(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file or a pipe gets UTF-8, so that no name is lost in the locale's code page.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    status = 0
    try:
        with plain_notices() as notices, progress_allowed(not getattr(options, "quiet", False)):
            options.notices = notices  # `analyze` copies these warnings into its reports
            for k, text in enumerate(_COMMANDS[options.command](options)):
                if getattr(options, "quiet", False):
                    continue
                separator = "\n\n" if k > 0 else ""
                if not _try_to_print(separator + text):
                    status = _STATUS_BROKEN_PIPE
                    # Nobody reads the text any more, but any files are still wanted.
                    if not getattr(options, "out", None):
                        break
    except (InputError, DownloadError) as error:
        print_message("error", error)
        return _STATUS_ERROR
    except MemoryError:
        print_message("error", "There is not enough memory. Use fewer items, or fewer --tests.")
        return _STATUS_ERROR
    except KeyboardInterrupt:
        return _STATUS_INTERRUPTED
    except BrokenPipeError:  # stderr, which takes the warnings, was closed
        return _STATUS_BROKEN_PIPE
    except OSError as error:  # any other refusal by the system, perhaps to a library
        with suppress(OSError):  # stderr may be on the full disk too
            print_message("error", f"{error}. Check the paths, and the space on the disk.")
        return _STATUS_ERROR
    return status


def _try_to_print(text: str) -> bool:
    """Print the text, and return False if the reader has closed the pipe, as `head` does."""
    try:
        print(text, flush=True)
    except OSError as error:
        # Discard further output. Otherwise Python would flush stdout at exit, and fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return False
        raise cannot_write("the output", error) from None
    return True
