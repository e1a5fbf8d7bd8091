"""The OPB format of the pseudo-Boolean competitions, for models without constraints.

Such a file has comments, which start with "*", and one objective:

    * #variable= 3 #constraint= 0
    min: +3 x1 -6 x1 x2 +1 ~x2 x3 ;

A term is a coefficient followed by the literals that it multiplies. A literal is a variable x, or
its negation ~x, which stands for 1 − x. We also accept what other programs add to the format:
"max:", any names for variables, fractional coefficients, and a constant term.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from graphsync.errors import InputError
from graphsync.io.qubo.refusals import NO_CONSTRAINTS
from graphsync.problems.cuts.qubo_models import Qubo, sum_of_constants
from graphsync.tables.limits import check_limit
from graphsync.tables.table import shown

COMMENT = re.compile(r"^[ \t]*\*.*", re.MULTILINE)
DECLARED_VARIABLES = re.compile(r"#variable=\s*(\d{1,30})")
DECLARED_CONSTRAINTS = re.compile(r"#constraint=\s*[1-9]")
RELATION = re.compile(r"[<>=]")
SENSE = re.compile(r"\s*(min|max)\s*:", re.IGNORECASE)
NAME = r"[^\W\d][\w\[\].,#]*"
# A coefficient of 1 may be left out, as in "-x1".
TERM = re.compile(
    r"\s*(?P<sign>[-+]?)\s*(?P<size>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?"
    rf"(?P<literals>(\s*(\*\s*)?~?{NAME})*+)"
)
LITERAL = re.compile(rf"(~?)({NAME})")
STANDARD_NAME = re.compile(r"x[1-9]\d{0,17}")


def read_opb(text: bytes, name: str) -> Qubo:
    """Return the model in `text`, which is the content of the file `name`."""
    whole = text.decode()
    source = Source(COMMENT.sub("", whole), name)
    start, end, maximize = _find_objective(source)
    if DECLARED_CONSTRAINTS.search(whole):
        raise InputError(f"{name} declares constraints in its header and has none. Is it cut off?")

    polynomial = Polynomial()
    for coefficient, literals in _terms(source, start, end):
        polynomial.add(coefficient, literals)

    declared = DECLARED_VARIABLES.search(whole)
    variables = _variables(polynomial.names, int(declared[1]) if declared else 0, name)
    index = {variable: k for k, variable in enumerate(variables)}
    return Qubo(
        variables,
        np.array([index[variable] for variable in polynomial.first], np.int64),
        np.array([index[variable] for variable in polynomial.second], np.int64),
        np.array(polynomial.coefficients, np.float64),
        offset=sum_of_constants(np.array(polynomial.constants)),
        convention="QUBO, variables 0 or 1; OPB, in which each term counts once",
        maximize=maximize,
    )


@dataclass(frozen=True)
class Source:
    """A file's text, in which comments have been emptied, and its name for messages."""

    text: str
    name: str

    def place(self, position: int) -> str:
        """Name the line of the first character at or after `position` that is not blank."""
        position = len(self.text) - len(self.text[position:].lstrip())
        line = 1 + self.text.count("\n", 0, position)
        return f"{self.name}, line {line}"

    def excerpt(self, position: int) -> str:
        return shown(self.text[position:].lstrip()[:30].partition("\n")[0])


@dataclass
class Polynomial:
    """A sum of products of two variables. A linear term is a variable times itself."""

    first: list[str] = field(default_factory=list)
    second: list[str] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    names: dict[str, None] = field(default_factory=dict)  # a set that keeps its order

    def add(self, coefficient: float, literals: list[tuple[str, str]]) -> None:
        """Add a product of literals, with each negation ~x expanded as 1 − x.

        A literal is given as ("~", name) if it is negated, and otherwise as ("", name).
        """
        products: list[tuple[float, list[str]]] = [(coefficient, [])]
        for negated, name in literals:
            self.names[name] = None
            if negated:
                products += [(-c, [*factors, name]) for c, factors in products]
            else:
                products = [(c, [*factors, name]) for c, factors in products]
        for c, factors in products:
            if factors:
                self.first.append(min(factors))
                self.second.append(max(factors))
                self.coefficients.append(c)
            else:
                self.constants.append(c)


def _find_objective(source: Source) -> tuple[int, int, bool]:
    """Return where the objective's terms start and end, and whether it is maximised."""
    text = source.text
    if relation := RELATION.search(text):
        place = source.place(relation.start())
        raise InputError(f"{place}: this OPB model has constraints. {NO_CONSTRAINTS}")
    sense = SENSE.match(text)
    if sense is None:
        raise InputError(
            f'{source.place(0)}: expected an OPB objective, which starts with "min:", found '
            f"{source.excerpt(0)}. Correct it, or name another format."
        )
    end = text.find(";")
    if end < 0:
        raise InputError(f'{source.name} has no ";" to end its objective. Is it cut off?')
    if text[end + 1 :].strip():
        raise InputError(
            f"{source.place(end + 1)}: {source.excerpt(end + 1)} follows the objective. An OPB "
            "file without constraints has one objective and nothing else, so remove this."
        )
    return sense.end(), len(text[:end].rstrip()), sense[1].lower() == "max"


def _terms(
    source: Source, position: int, end: int
) -> Iterator[tuple[float, list[tuple[str, str]]]]:
    """Yield each term's coefficient and its distinct literals."""
    while position < end:
        term = TERM.match(source.text, position, end)
        assert term is not None  # every part of the pattern is optional
        coefficient = float(term["sign"] + (term["size"] or "1"))
        literals = list(dict.fromkeys(LITERAL.findall(term["literals"])))
        if not (term["size"] or literals) or not isfinite(coefficient):
            raise InputError(
                f"{source.place(position)}: {source.excerpt(position)} is not a term of an OPB "
                'objective. Write a finite coefficient and its variables, such as "-3 x1 ~x2".'
            )
        if len(literals) > 2 and len({name for _, name in literals}) > 2:
            raise InputError(
                f"{source.place(position)}: the OPB term {shown(term[0].strip())} multiplies more "
                "than two variables. Reduce the model to a quadratic one with dimod.make_quadratic."
            )
        yield coefficient, literals
        position = term.end()


def _variables(used: dict[str, None], declared: int, name: str) -> list[str]:
    """List the variables: x1, x2 and so on by number, or other names in order of appearance.

    If all names have the form x1, x2, ..., the list also includes the variables that no term uses,
    up to the count `declared` in the header. That count is ignored if a term exceeds it.
    """
    if not all(map(STANDARD_NAME.fullmatch, used)):
        return list(used)
    check_limit("ISOLATED_NODES", declared - len(used), name)
    numbers = {int(variable[1:]) for variable in used}
    if max(numbers, default=0) <= declared:
        numbers.update(range(1, declared + 1))
    return [f"x{number}" for number in sorted(numbers)]
