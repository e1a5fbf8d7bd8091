"""GTSAM's factor graphs as networkx pose graphs, and poses as its `Values`.

GTSAM is optional, and is imported only when it is needed. Its conventions differ from ours in two
ways. In 3D its twists list the rotation before the translation. And its similarity maps p to
s(Rp + t), so its matrix [R t; 0 1/s] must be divided by its last entry to give ours.
"""

from collections.abc import Callable, Hashable, Mapping
from numbers import Integral
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph import lie_group
from graphsync.runtime.arrays import Array

if TYPE_CHECKING:
    import networkx as nx

# GTSAM's Python classes have no type annotations.
Factor: TypeAlias = Any
Values: TypeAlias = Any
Attributes = dict[str, Any]

SUPPORTED = (
    "BetweenFactor on poses and similarities; PriorFactor and NonlinearEquality on those and on "
    "points; PoseTranslationPrior and PoseRotationPrior; GPSFactor and GPSFactorArm; "
    "BearingRangeFactor2D; and RangeFactor and RangeFactorWithTransform on poses and points"
)
HIDDEN = "hides its value from Python. Pass values that satisfy it"
# An exact NonlinearEquality that is violated has an infinite error, or the largest float.
INFINITE_ERROR = 1e300
# A loss that is still quadratic this many standard deviations out is not a robust one.
FAR_OUT = 1e6


def _gtsam() -> ModuleType:
    try:
        import gtsam
    except ImportError:
        raise InputError("this needs the package gtsam. Run pip install gtsam") from None
    return gtsam


def _matrix(pose: Any) -> Array:
    """A pose or a similarity of GTSAM's, as our homogeneous matrix."""
    matrix = np.array(pose.matrix())
    return matrix / matrix[-1, -1]


def _translation_first(information: Array) -> Array:
    if len(information) < 6:
        return information
    order = [3, 4, 5, 0, 1, 2, 6][: len(information)]
    return information[order][:, order]


def _between(factor: Factor, information: Array) -> Attributes:
    measured = _matrix(factor.measured())
    return {"measurement": measured, "information": _translation_first(information)}


def _pose_prior(factor: Factor, information: Array) -> Attributes:
    return {"measurement": _matrix(factor.prior()), "information": _translation_first(information)}


def _point_prior(factor: Factor, information: Array) -> Attributes:
    return {"measurement": np.array(factor.prior()), "information": information}


def _gps(factor: Factor, information: Array) -> Attributes:
    return {"measurement": np.array(factor.measurementIn()), "information": information}


def _gps_with_arm(factor: Factor, information: Array) -> Attributes:
    """Python cannot read the lever arm, but the error at the identity pose reveals it."""
    attributes = _gps(factor, information)
    arm = factor.evaluateError(_gtsam().Pose3()) + attributes["measurement"]
    return attributes | {"offset": arm}


def _translation_prior(factor: Factor, information: Array) -> Attributes:
    return {"measurement": np.array(factor.measured()), "information": information}


def _rotation_prior(factor: Factor, information: Array) -> Attributes:
    R = factor.measured().matrix()
    pose = lie_group.homogeneous(R[None], np.zeros((1, len(R))))[0]
    return {"measurement": pose, "information": np.pad(information, (len(R), 0))}


def _bearing_range(factor: Factor, information: Array) -> Attributes:
    ray = factor.measured().bearing().matrix()
    distance = factor.measured().range()
    if not distance > 0:
        raise InputError("has a range of zero, and so no bearing. Remove it")
    to_polar = np.array([[0, 1 / distance], [1, 0]]) @ ray.T
    on_position = to_polar.T @ information @ to_polar
    return {"measurement": distance * ray[:, 0], "information": on_position, "polar": True}


def _range(factor: Factor, information: Array) -> Attributes:
    return {"measurement": float(factor.measured()), "information": information}


def _range_with_transform(factor: Factor, information: Array) -> Attributes:
    """Python cannot read the sensor's pose, but ranges to points around the robot reveal it.

    For a sensor at the position a, ‖p + a‖² − ‖p − a‖² = 4p·a.
    """
    name = type(factor).__name__
    d = 2 if "2" in name else 3
    robot, other = factor.keys()

    def squared_range(point: Array) -> float:
        pose = lie_group.homogeneous(None, point[None])[0]
        values = _gtsam().Values()
        values.insert(robot, _as_gtsam(np.eye(d + 1), "p"))
        values.insert(other, _as_gtsam(pose, "p") if "Pose" in name else point)
        return float(factor.unwhitenedError(values)[0] + factor.measured()) ** 2

    if robot == other:
        raise InputError("is a range from a node to itself. Correct one of the two keys")
    arm = np.array([squared_range(-axis) - squared_range(axis) for axis in np.eye(d)]) / 4
    return _range(factor, information) | {"offset": arm}


class Reader(NamedTuple):
    """How to read one class of factor.

    Attributes:
        keys: A letter for each of its keys: p for a pose, l for a point, s for a similarity.
        attributes: Makes the networkx attributes from the factor and its information matrix.
    """

    keys: str
    attributes: Callable[[Factor, Array], Attributes]


READERS = {
    "BearingRangeFactor2D": Reader("pl", _bearing_range),
    "GPSFactor": Reader("p", _gps),
    "GPSFactorArm": Reader("p", _gps_with_arm),
    **{
        name.format(d): reader
        for d in (2, 3)
        for name, reader in {
            "BetweenFactorPose{}": Reader("pp", _between),
            "BetweenFactorSimilarity{}": Reader("ss", _between),
            "PriorFactorPose{}": Reader("p", _pose_prior),
            "PriorFactorSimilarity{}": Reader("s", _pose_prior),
            "PriorFactorPoint{}": Reader("l", _point_prior),
            "PoseTranslationPrior{}D": Reader("p", _translation_prior),
            "PoseRotationPrior{}D": Reader("p", _rotation_prior),
            "RangeFactor{}": Reader("ll", _range),
            "RangeFactor{}D": Reader("pl", _range),
            "RangeFactorPose{}": Reader("pp", _range),
            "RangeFactorWithTransform{}D": Reader("pl", _range_with_transform),
            "RangeFactorWithTransformPose{}": Reader("pp", _range_with_transform),
        }.items()
    },
}
TYPES = {"p": "Pose", "l": "Point", "s": "Similarity"}
# The classes of exact constraints, with the letter of their one key.
EQUALITIES = {
    f"NonlinearEquality{name}{d}": letter for letter, name in TYPES.items() for d in (2, 3)
}


def as_digraph(factors: Any, values: Values | None) -> "nx.MultiDiGraph":
    """A `MultiDiGraph` with the attributes that `PoseGraph.from_networkx` reads."""
    import networkx as nx

    gtsam = _gtsam()
    if not isinstance(factors, gtsam.NonlinearFactorGraph):
        raise InputError(
            f"a {type(factors).__name__} is not a gtsam.NonlinearFactorGraph. Give one"
        )
    if not isinstance(values, gtsam.Values | None):
        raise InputError(f"values is a {type(values).__name__}. Give gtsam.Values, or leave it out")
    present = {k: factors.at(k) for k in range(factors.size()) if factors.exists(k)}
    keys = {k: list(factor.keys()) for k, factor in present.items()}
    G = nx.MultiDiGraph(weights="gtsam")
    G.add_nodes_from(sorted({key for own in keys.values() for key in own}))
    letters: dict[int, str] = {}
    for k, factor in present.items():
        try:
            _record_types(letters, keys[k], _add(G, factor, keys[k], values))
        except InputError as error:
            names = ", ".join(map(gtsam.DefaultKeyFormatter, keys[k]))
            raise InputError(f"factor {k}, a {type(factor).__name__} on {names}, {error}") from None

    G.graph["similarity"] = "s" in letters.values()
    if G.graph["similarity"] and set(letters.values()) != {"s"}:
        raise InputError(
            "the factors are on similarities and also on poses or points, and a graph holds either "
            "kind but not both. Remove the factors of one kind"
        )
    for key, attributes in G.nodes(data=True):
        attributes["landmark"] = letters[key] == "l"
        if values is not None and values.exists(key):
            attributes["estimate"] = _value(values, key, letters[key])
    return G


def _record_types(letters: dict[int, str], keys: list[int], own: str) -> None:
    for key, letter in zip(keys, own):
        if letters.setdefault(key, letter) != letter:
            raise InputError(
                f"takes {_gtsam().DefaultKeyFormatter(key)} for a {TYPES[letter]}, and an earlier "
                f"factor took it for a {TYPES[letters[key]]}. Give each variable its own key"
            )


def _add(G: "nx.MultiDiGraph", factor: Factor, keys: list[int], values: Values | None) -> str:
    """Add one factor, and return the letters of its keys. An error's text continues its name."""
    name = type(factor).__name__
    if name not in READERS and name not in EQUALITIES:
        raise InputError(f"cannot be taken. Remove it; those that can are {SUPPORTED}")
    node = G.nodes[keys[0]]
    if letter := EQUALITIES.get(name):
        _fix(node, _held_value(factor, keys[0], letter, values))
        return letter
    reader = READERS[name]
    noise = _noise_of(factor, keys)
    attributes = reader.attributes(factor, noise.information)
    if noise.exact.any():
        if not (name.startswith("PriorFactor") and noise.exact.all()):
            raise InputError(
                "has a sigma of zero. Give a positive one; only a whole prior can be exact"
            )
        _fix(node, attributes["measurement"])
        return reader.keys
    if noise.robust:
        attributes["suspect"] = True
    if len(keys) == 2:
        G.add_edge(*keys, **attributes)
    else:
        node.setdefault("prior", []).append(attributes)
    if reader.keys == "l":
        node["estimate"] = attributes["measurement"]
    return reader.keys


class Noise(NamedTuple):
    """A factor's information; which axes have a sigma of zero; and whether its loss is robust."""

    information: Array
    exact: Array
    robust: bool


def _noise_of(factor: Factor, keys: list[int]) -> Noise:
    models = _gtsam().noiseModel
    if not hasattr(factor, "noiseModel"):
        return _probed_gps_noise(factor, keys[0])
    model = factor.noiseModel()
    robust = isinstance(model, models.Robust)
    if robust:
        if not hasattr(model, "noise"):
            raise InputError(
                "has a robust loss, and GTSAM before 4.3 hides the noise model under it. Upgrade "
                "GTSAM, or give the factor its plain noise model and solve with robust=True"
            )
        model = model.noise()
    information = np.array(model.information())
    exact = np.zeros(len(information), bool)
    if isinstance(model, models.Diagonal):
        exact = np.array(model.sigmas()) == 0
    return Noise(information, exact, robust)


def _probed_gps_noise(factor: Factor, key: int) -> Noise:
    """GTSAM 4.2 hides the noise model of a GPSFactor, so it is found by evaluating the factor."""
    gtsam = _gtsam()

    def at(shift: Array) -> Values:
        values = gtsam.Values()
        values.insert(key, gtsam.Pose3(gtsam.Rot3(), factor.measurementIn() + shift))
        return values

    linear = factor.linearize(at(np.zeros(3)))
    information = np.array(linear.information())[3:, 3:]
    exact = np.full(3, linear.isConstrained() or not np.isfinite(information).all())
    if exact.any() or not information.any():
        return Noise(information, exact, False)
    strongest = information.diagonal().argmax()
    shift = np.eye(3)[strongest] * FAR_OUT / np.sqrt(information[strongest, strongest])
    return Noise(information, exact, factor.error(at(shift)) < FAR_OUT**2 / 4)


def _held_value(factor: Factor, key: int, letter: str, values: Values | None) -> Array:
    """What a NonlinearEquality holds. Python cannot read it, so it is taken from the values."""
    if values is None or not values.exists(key):
        raise InputError(HIDDEN)
    held = _value(values, key, letter)
    shifted = held.copy()
    position = shifted if letter == "l" else shifted[:-1, -1]
    position += 1
    elsewhere = _gtsam().Values()
    elsewhere.insert(key, _as_gtsam(shifted, letter))
    if factor.error(elsewhere) < INFINITE_ERROR:
        raise InputError("has an error gain, so it is not exact. Make it a PriorFactor")
    if factor.error(values) != 0:
        raise InputError(HIDDEN)
    return held


def _fix(node: Attributes, at: Array) -> None:
    if not np.allclose(node.setdefault("fixed", at), at, rtol=0, atol=1e-9):
        raise InputError("contradicts an earlier exact constraint. Remove one of them")


def _value(values: Values, key: int, letter: str) -> Array:
    """The value at a key. `Values` does not say which dimension it has, so both are tried."""
    for d in 2, 3:
        try:
            value = getattr(values, f"at{TYPES[letter]}{d}")(key)
        except RuntimeError:
            continue
        return np.array(value) if letter == "l" else _matrix(value)
    name = _gtsam().DefaultKeyFormatter(key)
    raise InputError(f"values holds no {TYPES[letter].lower()} at {name}. Correct it")


def _as_gtsam(T: Array, letter: str) -> Any:
    """A homogeneous matrix or a position, as the type that `TYPES` has for the letter."""
    if letter == "l":
        return T
    gtsam = _gtsam()
    is_planar = len(T) == 3
    heading = np.arctan2(T[1, 0], T[0, 0])
    if letter == "p":
        return gtsam.Pose2(*T[:2, 2], heading) if is_planar else gtsam.Pose3(T)
    scale = lie_group.scales(T[None])[0]
    if is_planar:
        return gtsam.Similarity2(gtsam.Rot2(heading), T[:2, 2] / scale, scale)
    return gtsam.Similarity3(gtsam.Rot3(T[:3, :3] / scale), T[:3, 3] / scale, scale)


def as_values(
    poses: Mapping[Hashable, Array], landmarks: Mapping[Hashable, Array], similarity: bool = False
) -> Values:
    """The poses and the landmarks' positions as `gtsam.Values`, with their ids for keys."""
    values = _gtsam().Values()
    pose_letter = "s" if similarity else "p"
    for node, matrix in [*poses.items(), *landmarks.items()]:
        if not (isinstance(node, Integral) and 0 <= int(node) < 2**64):
            raise InputError(
                f"the id {node!r} is no GTSAM key. Number the nodes from 0, or by gtsam.symbol"
            )
        values.insert(int(node), _as_gtsam(matrix, "l" if matrix.ndim == 1 else pose_letter))
    return values
