"""The error and the warning with which the whole package reports problems in the user's input."""

import re
import warnings
from pathlib import Path
from sys import _getframe

# Characters that a terminal acts on or that XML forbids: control codes, line separators, overrides
# of the writing direction, lone surrogates and the two non-characters.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """A name from the user's input as one line of text that is safe to print or draw.

    Each control character is replaced by its Python escape sequence, so that a node, tag or file
    name can neither send commands to a terminal nor break an SVG or XML file.
    """
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(name))


class InputError(ValueError):
    """Bad input. The message names the cause, the place and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputWarning(UserWarning):
    """Input that was accepted, but may not have been read as the user meant it."""


def notice(message: str) -> None:
    """Warn about the input, pointing at the caller's line outside the package."""
    package = str(Path(__file__).parent)
    frame = _getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), InputWarning, stacklevel=level)
