"""The kernel that scans large text, judged by Python's own `split` and `float`."""

import numpy as np
import pytest

from graphsync.tables import table
from graphsync.tables.table import Table


def test_numbers_are_rounded_as_float_rounds_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=20_000) * 10.0 ** rng.integers(-200, 200, 20_000)
    # Between these sizes a short decimal can be an exact tie, which the kernel leaves to Python.
    numbers = numbers[(abs(numbers) < 1e12) | (abs(numbers) > 1e26)]
    lines = [f"{x!r} {x:.18e} {x:+.3E} {x % 1:.25f} {x % 1000:.2f}" for x in numbers.tolist()]
    text = "\n".join(lines) + "\n"
    scanned = Table(text.encode(), "text")
    assert scanned.all_numbers().tolist() == list(map(float, text.split()))
    assert scanned._fields is None  # the kernel did it alone


def test_names_are_numbered_in_order_of_appearance():
    pairs = np.random.default_rng(0).integers(9000, size=(30_000, 2)).tolist()
    fields = [f"user {k}" for pair in pairs for k in pair]
    text = "".join(f"user {u} ,user {v},1\n" for u, v in pairs)
    names, places = Table(text.encode(), "text", separator=",").names((0, 1))
    assert names == list(dict.fromkeys(fields))
    assert [names[k] for k in places.ravel()] == fields


@pytest.mark.parametrize("separator", [None, ",", "\t"])
def test_both_parsers_agree_on_any_text(separator, monkeypatch):
    rng = np.random.default_rng(1)
    pieces = [*"0123456789-+.eE#%x", *"  \t,,\n\n", "12", "9007199254740993", "1e-320", "0.0"]
    for _ in range(700):
        text = ("".join(rng.choice(pieces, 12)) + "\n").encode()
        monkeypatch.setattr(table, "KERNEL_BYTES", 1000)
        split = Table(text, "text", separator=separator)
        monkeypatch.setattr(table, "KERNEL_BYTES", 1)
        scanned = Table(text, "text", separator=separator)
        assert scanned.line_widths.tolist() == split.line_widths.tolist(), text
        if split.narrowest >= 2:
            ends = split.narrowest - 1, 0
            (names, places), expected = scanned.names(ends), split.names(ends)
            assert names == expected[0] and np.array_equal(places, expected[1])
        for column in range(split.widest):
            assert np.array_equal(scanned.numbers(column), split.numbers(column), equal_nan=True)
            assert scanned.texts(column) == split.texts(column)
            if scanned.is_plain(column):
                assert all(str(int(field)) == field for field in split.texts(column) if field)
