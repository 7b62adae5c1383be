"""Running a command, and turning its end into an exit status."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from irtkit.cli import analyze, linking, plot, regress, score
from irtkit.cli.arguments import parse
from irtkit.cli.messages import plain_notices, say
from irtkit.support.errors import DownloadError, InputError

_COMMANDS = {
    "analyze": analyze.run,
    "score": score.run,
    "regress": regress.run,
    "link": linking.run_link,
    "crosswalk": linking.run_crosswalk,
    "plot": plot.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    # With the plotting libraries loaded, each full collection is slow, and so are those at exit.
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
        with plain_notices() as options.notices:
            for k, text in enumerate(_COMMANDS[options.command](options)):
                if not getattr(options, "quiet", False) and not _shown("\n\n" * bool(k) + text):
                    status = 141
                    if not getattr(options, "out", None):
                        break
    except (InputError, DownloadError) as error:
        say("error", error)
        return 1
    except MemoryError:
        say("error", "There is not enough memory. Use fewer items, or fewer --tests.")
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # that of the messages
        return 141
    return status


def _shown(text: str) -> bool:
    """False once the reader has gone, as `head` does. The files are still wanted then."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python flushes again
        return False
    return True
