"""Parsing JSON, after checking that it is not nested deeply enough to overflow the stack."""

import json
import re
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.tables.limits import check_limit

ESCAPE = re.compile(rb"\\.")
NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def parse_json(text: bytes, name: str) -> Any:
    """The JSON value in a text that `read_bytes` has given."""
    # Keep only quotes and brackets, drop the brackets inside strings, and track the depth.
    marks = np.frombuffer(ESCAPE.sub(b"", text).translate(None, NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    check_limit("NESTING", int(np.cumsum(steps, dtype=np.int32).max(initial=0)), name)
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name}: the JSON is damaged or cut off ({error}). Export it again."
        ) from None
