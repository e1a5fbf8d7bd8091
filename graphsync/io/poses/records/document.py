"""The lines of one file, sorted by their tags, and the notices for lines that are not used."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.poses.records.fields import (
    LOOKS_NUMERIC,
    Rows,
    fields_of,
    parse_rows,
    whole_number,
)
from graphsync.io.poses.records.tags import RECORDS

# Each line gets a code: the position of its tag in `TAGS`, or one of the two negative codes.
TAGS = list(RECORDS)
CODES = {tag: code for code, tag in enumerate(TAGS)}
COMMENT = -1
UNKNOWN = -2
MEASURED = [CODES[tag] for tag, record in RECORDS.items() if record.is_measurement]

# A notice names at most this many kinds of unknown record.
KINDS_NAMED = 5
# Unknown tags that declare something, or carry sensor data or ground truth. Any other unknown tag
# that is followed by two numbers counts as a measurement that was skipped.
NO_MEASUREMENT = re.compile(r"VERTEX|PARAM|CAMERA|.*(LASER|IMAGE|DATA|_INIT$|_TRUE$)", re.I)
# What unknown records hold, judged by a word in their tag.
MEANINGS = {
    "RANGE": "ranges with no bearing (those can be given in a PyFG file, or by with_ranges)",
    "BEARING": "bearings with no range",
    "PROJECT|STEREO|DISPARITY|DEPTH": "image measurements",
    "PLANE": "planes that are not both fixed and seen by EDGE_SE3_PLANE",
}


@dataclass
class Document:
    """A file's name, its lines, and the code of each line."""

    name: str
    lines: list[str]
    codes: np.ndarray

    def tables(self) -> dict[str, Rows]:
        """The numbers of each known tag. Lines in another spelling are rewritten in g2o's."""
        tables = {}
        counts = np.bincount(self.codes - UNKNOWN)[-UNKNOWN:]
        for code in np.flatnonzero(counts).tolist():
            tag = TAGS[code]
            rows = np.flatnonzero(self.codes == code)
            if tag == "FIX":
                tables[tag] = self._fixes(rows)
                continue
            record = RECORDS[tag]
            tables[tag] = parse_rows(
                self.name, self.lines, rows, tag, len(record.ids), record.values, record.information
            )
        return tables

    def has_records(self) -> bool:
        """Whether any line has a known tag."""
        return bool((self.codes >= 0).any())

    def rows_of(self, tag: str) -> list[int]:
        """The indices of the lines with this known tag."""
        return np.flatnonzero(self.codes == CODES[tag]).tolist()

    def unknown(self) -> dict[str, list[int]]:
        """The indices of the lines of each tag that is not known."""
        rows: dict[str, list[int]] = {}
        for row in np.flatnonzero(self.codes == UNKNOWN).tolist():
            rows.setdefault(fields_of(self.lines[row])[0], []).append(row)
        return rows

    def rows_of_numbers(self) -> np.ndarray:
        """The lines of a file that has no tags. Titles above them are skipped, with a notice."""
        rows = np.flatnonzero(self.codes == UNKNOWN)
        while len(rows) and not LOOKS_NUMERIC.match(fields_of(self.lines[rows[0]])[0]):
            notice(f"{self.name}, line {rows[0] + 1}: skipped as a title")
            rows = rows[1:]
        return rows

    def ids_in(self, row: int, most: int | None = None) -> list[int | str]:
        """The fields after a line's tag: as integers where they are ids, and otherwise as text."""
        fields: list[int | str] = []
        for field in fields_of(self.lines[row])[1:][:most]:
            try:
                fields.append(whole_number(field, self.name))
            except InputError:
                fields.append(field)
        return fields

    def _foreign_vertices(self) -> set[int | str]:
        """The ids of vertices that are neither poses nor landmarks, such as planes."""
        rows = self.rows_of("VERTEX_PLANE")
        for tag, own in self.unknown().items():
            if tag.upper().startswith("VERTEX"):
                rows += own
        return {id for row in rows for id in self.ids_in(row, 1)}

    def _fixes(self, rows: np.ndarray) -> Rows:
        """One row for each pose or landmark that a FIX line holds. A line may hold several."""
        foreign = self._foreign_vertices()
        ids: list[int] = []
        from_rows: list[int] = []
        for row in rows.tolist():
            fields = self.ids_in(row)
            place = f"{self.name}, line {row + 1}"
            if not fields:
                raise InputError(f"{place}: FIX names no vertex. Add its id, or remove the line")
            held = [whole_number(str(field), place) for field in fields if field not in foreign]
            ids += held
            from_rows += [row] * len(held)
        return Rows.of_ids(self.name, from_rows, ids)


def scan(name: str, text: str) -> Document:
    """Sort the lines of a file by their tags. The text must end with a line break."""
    lines = text.split("\n")
    lines.pop()
    code_of = CODES.get
    codes = np.array([code_of(line.partition(" ")[0], UNKNOWN) for line in lines], np.int8)
    # Look again at the other lines, which may be comments or have tags in another spelling.
    for row in np.flatnonzero(codes == UNKNOWN).tolist():
        if lines[row][:1].isdigit():
            continue
        fields = fields_of(lines[row])
        if not fields:
            codes[row] = COMMENT
        elif (tag := fields[0].upper()) in CODES:
            codes[row] = CODES[tag]
            lines[row] = " ".join([tag, *fields[1:]])
    document = Document(name, lines, codes)
    _set_aside_free_planes(document)
    return document


def _set_aside_free_planes(document: Document) -> None:
    """Mark the planes that are not fixed, and their sightings, as unknown records.

    A sighting of a fixed plane is a prior on a pose. A free plane would be a third kind of node.
    """

    def plane_ids(tag: str, position: int) -> dict[int, int | str]:
        rows = document.rows_of(tag)
        return {row: [*document.ids_in(row, 2), "", ""][position] for row in rows}

    planes = plane_ids("VERTEX_PLANE", 0)
    sightings = plane_ids("EDGE_SE3_PLANE", 1)
    if planes or sightings:
        held = {id for row in document.rows_of("FIX") for id in document.ids_in(row)}
        used = held & set(planes.values()) & set(sightings.values())
        unused = [row for row, id in (planes | sightings).items() if id not in used]
        document.codes[unused] = UNKNOWN


def refuse_other_similarities(document: Document) -> None:
    """Refuse Sim3 records other than g2o's own, since each tool has its own order of fields."""
    for tag, rows in document.unknown().items():
        if tag.upper().startswith(("VERTEX_SIM3", "EDGE_SIM3")):
            raise InputError(
                f"{document.name}, line {rows[0] + 1}: {tag[:40]} is a similarity (Sim3) in a form "
                "that is not known. Export the graph as g2o's EDGE_SIM3:EXPMAP, or build it with "
                "PoseGraph.from_arrays(..., similarity=True)"
            )


def tell_of_unknown(document: Document) -> int:
    """Give a notice for the records that are not used, and count the measurements among them.

    A line of numbers that belongs to no record is an error.
    """
    unknown = document.unknown()
    first_record = int(np.argmax(document.codes >= 0))
    for tag, rows in unknown.items():
        if LOOKS_NUMERIC.match(tag) and rows[-1] > first_record:
            raise InputError(
                f"{document.name}, line {rows[-1] + 1}: the line starts with a number, not with a "
                "tag such as EDGE_SE2. Put each record on one line"
            )
    if unknown:
        notice(
            f"{document.name}: skipped {describe(unknown.items())}, as no known record. "
            "The answer and its certificate do not cover them; g2o output keeps them"
        )
    return sum(_is_measurement(document.lines[row]) for rows in unknown.values() for row in rows)


def _is_measurement(line: str) -> bool:
    if NO_MEASUREMENT.match(line.strip(' \t"')):
        return False
    after_tag = fields_of(line)[1:3]
    return len(after_tag) == 2 and all(map(LOOKS_NUMERIC.match, after_tag))


def describe(kinds: Iterable[tuple[str, list[int]]]) -> str:
    """A phrase that lists some unknown tags, each given with the indices of its lines."""
    phrases = []
    for tag, rows in kinds:
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        meanings = [f" for {words}" for mark, words in MEANINGS.items() if re.search(mark, tag)]
        phrases.append(f"{tag[:40]} (line {rows[0] + 1}{more}){''.join(meanings[:1])}")
    rest = len(phrases) - KINDS_NAMED
    return ", ".join(phrases[:KINDS_NAMED]) + (f" and {rest} other kinds" if rest > 0 else "")
