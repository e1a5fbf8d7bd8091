"""Limits on the memory and time that a file can make a reader spend.

A few bytes can declare billions of nodes, or unpack to gigabytes. Each limit is far above ordinary
use, and the user can change it through an environment variable.
"""

import os

from graphsync.errors import InputError

DEFAULTS = {
    "NODES": 500_000_000,
    "EDGES": 20_000_000_000,
    # A header can declare nodes that no edge touches, and each takes memory.
    "ISOLATED_NODES": 20_000_000,
    "LINE_BYTES": 256 << 20,
    # Blank lines compress a thousandfold, and each takes time to skip.
    "BLANK_BYTES": 24 << 20,
    "NESTING": 100,
    "UNPACKED_BYTES": 1 << 30,
}


def limit(kind: str) -> int:
    """The limit on `kind`: the variable GRAPHSYNC_MAX_<kind>, or else the default."""
    setting = os.environ.get(f"GRAPHSYNC_MAX_{kind}")
    try:
        return DEFAULTS[kind] if setting is None else int(float(setting))
    except (ValueError, OverflowError):
        raise InputError(
            f"GRAPHSYNC_MAX_{kind} is {setting!r}. Set it to a whole number, or unset it."
        ) from None


def check_limit(kind: str, amount: int, place: str) -> None:
    """Refuse an `amount` past the limit on `kind`."""
    if amount > limit(kind):
        raise InputError(
            f"{place}: {amount:,} is past the limit of {limit(kind):,} on "
            f"{kind.lower().replace('_', ' ')}. If the file is sound, raise the limit with the "
            f"environment variable GRAPHSYNC_MAX_{kind}."
        )
