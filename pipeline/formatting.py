"""Numbers, users' text and commands, as messages show them."""

import os
import shlex
import sys


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(number: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if number < 999.5:
            return f"{number:.3g} {unit}"
        number /= 1000
    return f"{number:,.1f} TB"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def command(verb: str, store: str | os.PathLike[str], *arguments: str) -> str:
    """A command on a store that can be pasted into a shell."""
    path = os.fspath(store)
    return shlex.join(["lehr", verb, f"./{path}" if path.startswith("-") else path, *arguments])


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
