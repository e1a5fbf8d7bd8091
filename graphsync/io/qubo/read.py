"""Reading a QUBO or Ising model from a file in any of the supported formats."""

import numpy as np

from graphsync.errors import InputError
from graphsync.io.qubo import term_lists
from graphsync.io.qubo.opb import read_opb
from graphsync.io.qubo.qplib import read_qplib
from graphsync.io.qubo.refusals import UNREAD_FORMATS
from graphsync.io.recognise import model_format
from graphsync.problems.cuts import Qubo
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.numerals import report_rounded_literals

# These formats define the energy completely, and their variables are always 0 or 1.
BINARY_READERS = {"qplib": read_qplib, "opb": read_opb}
FORMATS = (*term_lists.FORMATS, *BINARY_READERS)


def read_qubo(path: PathLike, format: str | None = None, ising: bool = False) -> Qubo:
    """Read a QUBO or Ising model from a file, for `solve_qubo`.

    Args:
        path: The file, which may be compressed. "-" is standard input.
        format: One of "qplib", "opb", "qbsolv", "biqmac" (a line "n m", then one triangle of a
            symmetric matrix), "terms" (lines "i j c", each counted once) and "matrix". By default
            it is detected from the content.
        ising: Whether the variables are spins. Each coupling then counts once, and a line "i i h"
            is a field.

    Returns:
        The model. Its `convention` says in words how the file was read, and `maximize` is True if
        the file asks for the largest energy.

    Example:
        >>> result = solve_qubo(read_qubo("QPLIB_3506.qplib"))  # doctest: +SKIP
    """
    return parse_qubo(read_bytes(path), display_name(path), format, ising)


def parse_qubo(text: bytes, name: str, format: str | None = None, ising: bool = False) -> Qubo:
    """Do what `read_qubo` does, for text that `read_bytes` has returned from the file `name`."""
    if format is not None:
        format = str(format).lower()
        if format not in FORMATS:
            raise InputError(f"{format!r} is not a QUBO format. Choose among {', '.join(FORMATS)}.")
    format = format or model_format(text)
    if format in UNREAD_FORMATS:
        raise InputError(f"{name} {UNREAD_FORMATS[format]}")
    if format in BINARY_READERS and ising:
        raise InputError(
            f"{name} is in the {format.upper()} format, whose variables are 0 or 1. Leave out "
            "--ising (ising=True)."
        )
    if format in BINARY_READERS:
        model = BINARY_READERS[format](text, name)
    else:
        model = term_lists.read_term_list(text, name, format, ising)
    # Warn about integers in the file that float64 cannot hold exactly. Biq Mac's coefficients have
    # been doubled and QPLIB's halved, so those multiples are compared with the text too.
    numbers = np.append(model.coefficients, float(model.offset))
    with np.errstate(over="ignore"):
        report_rounded_literals(text, np.r_[numbers, numbers / 2, 2 * numbers], name)
    return model
