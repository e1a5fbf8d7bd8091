"""The records of g2o, its dialects, TORO and iSAM: lines of text to a table for each tag."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.poses.fields import Table, fields_of, parse_table, whole_number
from graphsync.problems.poses.graph.kinds import Kind


class Record(NamedTuple):
    """A line is a tag, one id for each letter of `ids`, a pose or position, then information.

    The letters: p a pose, l a landmark, s a switch, f a plane, o the declared offset, and a and b
    the offsets of the sensors on the source and on the target. A `legacy` tag is older than g2o,
    and its matrix is on true angles. `form` names a measurement that is neither pose nor position.
    """

    role: str
    dimension: int
    ids: str
    values: int
    information: int = 0
    legacy: bool = False
    form: str = ""

    @property
    def positional(self) -> bool:
        return self.form in ("xy", "bearing") if self.form else self.values == self.dimension

    @property
    def kind(self) -> Kind:
        if self.form == "bearing":
            return Kind.BEARING_RANGE
        if self.positional:
            return Kind.POSITION
        return Kind.EULER_POSE if self.legacy and self.values == 6 else Kind.POSE


RECORDS = {
    "VERTEX_SE2": Record("vertex", 2, "p", 3),
    "VERTEX_SE3:QUAT": Record("vertex", 3, "p", 7),
    "VERTEX_XY": Record("vertex", 2, "l", 2),
    "VERTEX_TRACKXYZ": Record("vertex", 3, "l", 3),
    "PARAMS_SE2OFFSET": Record("offset", 2, "o", 3),
    "PARAMS_SE3OFFSET": Record("offset", 3, "o", 7),
    "EDGE_SE2": Record("edge", 2, "pp", 3, 6),
    "EDGE_SE3:QUAT": Record("edge", 3, "pp", 7, 21),
    "EDGE_SE2_OFFSET": Record("edge", 2, "ppab", 3, 6),
    "EDGE_SE3_OFFSET": Record("edge", 3, "ppab", 7, 21),
    "EDGE_SE2_XY": Record("edge", 2, "pl", 2, 3),
    "EDGE_SE2_POINTXY_OFFSET": Record("edge", 2, "pla", 2, 3),
    "EDGE_SE3_TRACKXYZ": Record("edge", 3, "pla", 3, 6),
    "EDGE_PRIOR_SE2": Record("prior", 2, "p", 3, 6),
    "EDGE_PRIOR_SE2_XY": Record("prior", 2, "p", 2, 3),
    "EDGE_PRIOR_XY": Record("prior", 2, "l", 2, 3),
    "EDGE_SE3_PRIOR": Record("prior", 3, "pb", 7, 21),
    "EDGE_SE3_XYZ_PRIOR": Record("prior", 3, "pb", 3, 6),
    "EDGE_POINTXYZ_PRIOR": Record("prior", 3, "l", 3, 6),
    # hdl_graph_slam
    "EDGE_SE3_PRIORXYZ": Record("prior", 3, "p", 3, 6),
    "EDGE_SE3_PRIORXY": Record("prior", 3, "p", 2, 3, form="xy"),
    "EDGE_SE3_PRIORQUAT": Record("prior", 3, "p", 4, 6, form="orientation"),
    "EDGE_SE3_PRIORVEC": Record("prior", 3, "p", 6, 6, form="direction"),
    "EDGE_SE3_PLANE": Record("prior", 3, "pf", 4, 6, form="plane"),
    "VERTEX_PLANE": Record("plane", 3, "f", 4, 3),  # the last three numbers are a colour
    # RTAB-Map
    "EDGE_SE3": Record("edge", 3, "pp", 7, 21),
    # GTSAM
    "LANDMARK2": Record("edge", 2, "pl", 2, 3),
    "BR": Record("edge", 2, "pl", 4, legacy=True, form="bearing"),
    # Vertigo
    "EDGE_SE2_SWITCHABLE": Record("edge", 2, "pps", 3, 6),
    "EDGE_SE3_SWITCHABLE": Record("edge", 3, "pps", 7, 21),
    "EDGE_SE3:QUAT_SWITCHABLE": Record("edge", 3, "pps", 7, 21),
    "VERTEX_SWITCH": Record("switch", 0, "s", 1),
    "EDGE_SWITCH_PRIOR": Record("switch", 0, "s", 2),
    # TORO and iSAM
    "VERTEX2": Record("vertex", 2, "p", 3, legacy=True),
    "VERTEX": Record("vertex", 2, "p", 3, legacy=True),
    "VERTEX3": Record("vertex", 3, "p", 6, legacy=True),
    "EDGE2": Record("edge", 2, "pp", 3, 6, legacy=True),
    "EDGE": Record("edge", 2, "pp", 3, 6, legacy=True),
    "EDGE3": Record("edge", 3, "pp", 6, 21, legacy=True),
    "ODOMETRY": Record("edge", 2, "pp", 3, 6, legacy=True),
    "CONSTRAINT2": Record("edge", 2, "pp", 3, 6, legacy=True),
    "LANDMARK": Record("edge", 2, "pl", 2, 3, legacy=True),
    "POINT3": Record("edge", 3, "pl", 3, 6, legacy=True),
    "EQUIV": Record("same", 0, "pp", 0),
    "FIX": Record("fix", 0, "p", 0),
}
TAGS = list(RECORDS)
CODES = {tag: code for code, tag in enumerate(TAGS)}
COMMENT, UNKNOWN = -1, -2
MEASURED = [CODES[tag] for tag, record in RECORDS.items() if record.role in ("edge", "prior")]

LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,eE+-]*$")
# A notice names at most this many kinds of unknown record.
KINDS_NAMED = 5

# Tags that declare something, or carry sensor data or ground truth. Other tags with ids measure.
NO_MEASUREMENT = re.compile(r"VERTEX|PARAM|CAMERA|.*(LASER|IMAGE|DATA|_INIT$|_TRUE$)", re.I)
# What unknown records are, by a word in their tag.
MEANINGS = {
    "RANGE": "ranges with no bearing",
    "BEARING": "bearings with no range",
    "PROJECT|STEREO|DISPARITY|DEPTH": "image measurements",
    "PLANE": "planes that are not both fixed and seen by EDGE_SE3_PLANE",
}


@dataclass
class Document:
    """One file's lines; for each, its tag's position in `TAGS`, or `COMMENT` or `UNKNOWN`."""

    name: str
    lines: list[str]
    codes: np.ndarray

    def tables(self) -> dict[str, Table]:
        """The numbers of each known tag. Lines in another spelling are rewritten in g2o's."""
        tables = {}
        for code in np.flatnonzero(np.bincount(self.codes + 2)[2:]).tolist():
            tag, rows = TAGS[code], np.flatnonzero(self.codes == code)
            if tag == "FIX":
                tables[tag] = self._fixes(rows)
                continue
            record = RECORDS[tag]
            counts = len(record.ids), record.values, record.information
            tables[tag] = parse_table(self.name, self.lines, rows, tag, *counts)
        return tables

    def unknown(self) -> dict[str, list[int]]:
        """The rows of each tag that is not known."""
        rows: dict[str, list[int]] = {}
        for row in np.flatnonzero(self.codes == UNKNOWN).tolist():
            rows.setdefault(fields_of(self.lines[row])[0], []).append(row)
        return rows

    def ids_in(self, row: int, most: int | None = None) -> list[int | str]:
        """The fields after a line's tag: as ids where they can be, however they are spelled."""
        fields: list[int | str] = []
        for field in fields_of(self.lines[row])[1:][:most]:
            try:
                fields.append(whole_number(field, self.name))
            except InputError:
                fields.append(field)
        return fields

    def foreign_vertices(self) -> set[int | str]:
        """The ids of vertices that are neither poses nor landmarks, such as planes."""
        some = (rows for tag, rows in self.unknown().items() if tag.upper().startswith("VERTEX"))
        rows = [row for rows in some for row in rows] + self.rows_of("VERTEX_PLANE")
        return {id for row in rows for id in self.ids_in(row, 1)}

    def rows_of(self, tag: str) -> list[int]:
        return np.flatnonzero(self.codes == CODES[tag]).tolist()

    def _fixes(self, rows: np.ndarray) -> Table:
        foreign, ids, numbers = self.foreign_vertices(), [], []
        for row in rows.tolist():
            fields, place = self.ids_in(row), f"{self.name}, line {row + 1}"
            if not fields:
                raise InputError(f"{place}: FIX names no vertex. Add its id, or remove the line")
            held = [whole_number(str(field), place) for field in fields if field not in foreign]
            ids += held
            numbers += [row] * len(held)
        return Table.of_ids(self.name, numbers, ids)


def scan(name: str, text: str) -> Document:
    """Sort the lines of a file by their tags."""
    lines, code_of = text.split("\n"), CODES.get
    lines.pop()
    codes = np.array([code_of(line.partition(" ")[0], UNKNOWN) for line in lines], np.int8)
    for row in np.flatnonzero(codes == UNKNOWN).tolist():
        if lines[row][:1].isdigit():
            continue
        fields = fields_of(lines[row])
        if not fields:
            codes[row] = COMMENT
        elif (tag := fields[0].upper()) in CODES:
            codes[row], lines[row] = CODES[tag], " ".join([tag, *fields[1:]])
    document = Document(name, lines, codes)
    _set_aside_free_planes(document)
    return document


def _set_aside_free_planes(document: Document) -> None:
    """A fixed plane makes its sightings priors. Other planes would be nodes of a third kind."""
    planes, sightings = (
        {row: [*document.ids_in(row, 2), "", ""][at] for row in document.rows_of(tag)}
        for tag, at in (("VERTEX_PLANE", 0), ("EDGE_SE3_PLANE", 1))
    )
    if planes or sightings:
        held = {id for row in document.rows_of("FIX") for id in document.ids_in(row)}
        used = held & set(planes.values()) & set(sightings.values())
        document.codes[[row for row, id in (planes | sightings).items() if id not in used]] = (
            UNKNOWN
        )


def refuse_other_problems(document: Document) -> None:
    """Name the files that look like g2o and hold a problem that is not a pose graph's."""
    unknown = document.unknown()
    for tag in unknown:
        if "SIM3" in tag.upper() and tag.upper().startswith(("VERTEX", "EDGE")):
            raise InputError(
                f"{document.name}, line {unknown[tag][0] + 1}: {tag[:40]} belongs to a similarity "
                "graph (Sim3), in which each pose has a scale, and graphsync solves for rigid "
                "poses. Fix the scale, and export the graph as EDGE_SE3:QUAT"
            )


def tell_of_unknown(document: Document) -> int:
    """A notice for records that are not used, and how many of those are measurements.

    Numbers that belong to no record are an error.
    """
    unknown, first_record = document.unknown(), int(np.argmax(document.codes >= 0))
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
    lines = (document.lines[row] for tag, rows in unknown.items() for row in rows)
    starts = (fields_of(line)[:3] for line in lines if not NO_MEASUREMENT.match(line.strip(' \t"')))
    return sum(len(start) == 3 and all(map(LOOKS_NUMERIC.match, start[1:])) for start in starts)


def describe(kinds: Iterable[tuple[str, list[int]]]) -> str:
    def meaning(tag: str) -> str:
        words = (words for mark, words in MEANINGS.items() if re.search(mark, tag))
        return next((f" for {some}" for some in words), "")

    parts = [
        f"{tag[:40]} (line {rows[0] + 1}"
        + (f" and {len(rows) - 1} more)" if rows[1:] else ")")
        + meaning(tag)
        for tag, rows in kinds
    ]
    rest = len(parts) - KINDS_NAMED
    return ", ".join(parts[:KINDS_NAMED]) + (f" and {rest} other kinds" if rest > 0 else "")
