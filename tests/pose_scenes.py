"""Random pose graphs with every kind of measurement, and their costs by plain loops."""

from dataclasses import dataclass, field
from itertools import accumulate

import networkx as nx
import numpy as np
from scipy.linalg import expm, logm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import graphsync as gs


def pose(rotation_vector, position):
    d = len(position)
    T = np.eye(d + 1)
    vector = [0, 0, *rotation_vector] if d == 2 else rotation_vector
    T[:d, :d], T[:d, d] = Rotation.from_rotvec(vector).as_matrix()[:d, :d], position
    return T


def random_pose(rng, d, turn=2.0, shift=3.0):
    return pose(rng.normal(0, turn, 2 * d - 3), rng.normal(0, shift, d))


def random_information(rng, size, scale=30.0):
    root = np.eye(size) + rng.normal(0, 0.15, (size, size))
    return scale * root @ root.T


def spelled(value):
    """A pose or a position as g2o's fields."""
    if value.ndim == 2 and len(value) == 3:
        value = [*value[:2, 2], np.arctan2(value[1, 0], value[0, 0])]
    elif value.ndim == 2:
        value = [*value[:3, 3], *Rotation.from_matrix(value[:3, :3]).as_quat()]
    return " ".join(repr(float(x)) for x in value)


@dataclass
class Measurement:
    """`value` is a pose or a position; `source` is None for the world."""

    source: object
    target: object
    value: np.ndarray
    information: np.ndarray
    offset: np.ndarray

    def seen(self, nodes):
        target = nodes[self.target]
        target = np.r_[target, 1] if target.ndim == 1 else target @ self.offset
        if self.source is not None:
            target = np.linalg.solve(nodes[self.source] @ self.offset, target)
        return (
            target if self.value.ndim == 2 else target[:-1] if target.ndim == 1 else target[:-1, -1]
        )

    def residual(self, nodes):
        """Its square is the certified cost, with SE-Sync's weights."""
        d, error = len(self.offset) - 1, self.seen(nodes) - self.value
        tau = d / np.trace(np.linalg.inv(self.information[:d, :d]))
        if error.ndim == 1:
            return np.sqrt(tau) * error
        kappa = (1 if d == 2 else 1.5) / np.trace(np.linalg.inv(self.information[d:, d:]))
        return np.r_[np.sqrt(tau) * error[:d, d], np.sqrt(kappa) * error[:d, :d].ravel()]

    def whitened(self, nodes):
        """Its square is χ²."""
        if self.value.ndim == 1:
            error = self.seen(nodes) - self.value
        else:
            L = logm(np.linalg.solve(self.value, self.seen(nodes))).real
            error = np.r_[L[:-1, -1], [L[1, 0]] if len(L) == 3 else [L[2, 1], L[0, 2], L[1, 0]]]
        return np.linalg.cholesky(self.information).T @ error


@dataclass
class Scene:
    d: int
    truth: dict
    measurements: list = field(default_factory=list)
    fixed: dict = field(default_factory=dict)

    def cost(self, nodes):
        return sum(np.sum(m.residual(nodes) ** 2) for m in self.measurements)

    def half_chi_squared(self, nodes):
        return sum(np.sum(m.whitened(nodes) ** 2) for m in self.measurements) / 2

    def local_minimum(self, start):
        """The cost at which a dense local solver stops."""
        free = [node for node in start if node not in self.fixed]
        sizes = [self.d if start[node].ndim == 1 else 3 * self.d - 3 for node in free]

        def residuals(x):
            nodes = dict(self.fixed)
            for node, step in zip(free, np.split(x, np.cumsum(sizes))):
                at = start[node]
                moved = at + step if at.ndim == 1 else at @ pose(step[self.d :], step[: self.d])
                nodes[node] = moved
            return np.concatenate([m.residual(nodes) for m in self.measurements])

        return 2 * least_squares(residuals, np.zeros(sum(sizes)), method="lm", max_nfev=600).cost

    def networkx(self):
        G = nx.MultiDiGraph()
        G.add_nodes_from(self.truth)
        for m in self.measurements:
            attributes = {"measurement": m.value, "information": m.information, "offset": m.offset}
            if m.source is None:
                G.nodes[m.target].setdefault("prior", []).append(attributes)
            else:
                G.add_edge(m.source, m.target, **attributes)
        nx.set_node_attributes(G, self.fixed, "fixed")
        return G

    def arrays(self):
        def columns(prior, ndim):
            rows = [
                m for m in self.measurements if (m.source is None, m.value.ndim) == (prior, ndim)
            ]
            ids = [[m.source for m in rows]] * (not prior) + [[m.target for m in rows]]
            options = {name: [getattr(m, name) for m in rows] for name in ("information", "offset")}
            return [*ids, [m.value for m in rows]], options

        graph = gs.PoseGraph
        for method, *form in (
            ("from_arrays", False, 2),
            ("with_landmarks", False, 1),
            ("with_priors", True, 2),
            ("with_positions", True, 1),
        ):
            arguments, options = columns(*form)
            graph = getattr(graph, method)(*arguments, **options)
        for node, held in self.fixed.items():
            graph = graph.with_fixed([node], [held])
        return graph

    def g2o(self):
        """The text of a file. 2D priors must have no offset, since g2o has no record for that."""
        flat = self.d == 2
        vertex = ("VERTEX_XY", "VERTEX_SE2") if flat else ("VERTEX_TRACKXYZ", "VERTEX_SE3:QUAT")
        lines = [
            f"PARAMS_SE{self.d}OFFSET {k} {spelled(m.offset)}"
            for k, m in enumerate(self.measurements)
        ]
        lines += [f"{vertex[at.ndim - 1]} {node} {spelled(at)}" for node, at in self.truth.items()]
        lines += [f"FIX {node}" for node in self.fixed]
        for k, m in enumerate(self.measurements):
            i, j = m.source, m.target
            starts = {
                (False, 2): (
                    f"EDGE_SE2_OFFSET {i} {j} {k} {k}",
                    f"EDGE_SE3_OFFSET {i} {j} {k} {k}",
                ),
                (False, 1): (
                    f"EDGE_SE2_POINTXY_OFFSET {i} {j} {k}",
                    f"EDGE_SE3_TRACKXYZ {i} {j} {k}",
                ),
                (True, 2): (f"EDGE_PRIOR_SE2 {j}", f"EDGE_SE3_PRIOR {j} {k}"),
                (True, 1): (f"EDGE_PRIOR_SE2_XY {j}", f"EDGE_SE3_XYZ_PRIOR {j} {k}"),
            }
            triangle = spelled(m.information[np.triu_indices(len(m.information))])
            lines.append(
                f"{starts[i is None, m.value.ndim][not flat]} {spelled(m.value)} {triangle}"
            )
        return "\n".join(lines) + "\n"


def scene(d, seed, poses=6, kinds="", noise=0.05):
    """A ring of poses. `kinds` may name landmarks, priors, positions, fixed, offsets and levers.

    Offsets are for sensors that see other nodes, and levers for those that see the world.
    """
    rng = np.random.default_rng(seed)
    truth = {node: random_pose(rng, d) for node in range(poses)}
    rows = [(i, (i + 1) % poses, 2) for i in range(poses)] + [(poses // 2, 1, 2)]
    if "landmarks" in kinds:
        truth |= {100: rng.normal(0, 3, d), 101: rng.normal(0, 3, d)}
        rows += [(0, 100, 1), (2, 100, 1), (1, 101, 1), (3, 101, 1)]
    rows += [(None, 1, 2), (None, 3, 2)] * ("priors" in kinds)
    rows += [(None, node, 1) for node in range(poses)] * ("positions" in kinds)
    held = [node for node in (2, poses - 1, 101) if node in truth] * ("fixed" in kinds)
    made = Scene(d, truth, fixed={node: truth[node] for node in held})
    for i, j, ndim in rows:
        mounted = ("levers" if i is None else "offsets") in kinds
        offset = random_pose(rng, d, shift=0.5) if mounted else np.eye(d + 1)
        information = random_information(rng, d if ndim == 1 else 3 * d - 3)
        m = Measurement(i, j, np.zeros((1,) * ndim), information, offset)
        exact = m.seen(truth)
        error = random_pose(rng, d, noise, noise)
        m.value = exact @ error if ndim == 2 else exact + error[:d, d]
        made.measurements.append(m)
    return made


def drive(d, poses, seed, noise=0.01, laps=3):
    """Laps of a wavy circle, with loop closures between them. Returns (arrays, true poses)."""
    rng = np.random.default_rng(seed)
    lap, angle = poses // laps, np.arange(poses) * 2 * np.pi / (poses // laps)
    position = np.column_stack([np.cos(angle), np.sin(angle), np.sin(3 * angle) / 5]) * lap / 6
    truth, error = np.tile(np.eye(d + 1), (poses, 1, 1)), np.tile(np.eye(d + 1), (2 * poses, 1, 1))
    truth[:, :d, :d] = Rotation.from_rotvec(np.outer(angle, [0, 0, 1])).as_matrix()[:, :d, :d]
    truth[:, :d, d] = position[:, :d] + rng.normal(0, 0.2, (poses, d))
    turns = rng.normal(0, noise, (2 * poses, 3)) * ([0, 0, 1] if d == 2 else 1)
    error[:, :d, :d] = Rotation.from_rotvec(turns).as_matrix()[:, :d, :d]
    error[:, :d, d] = rng.normal(0, 5 * noise, (2 * poses, d))
    again = np.arange(0, poses - lap, 2)
    i, j = np.r_[np.arange(poses - 1), again], np.r_[np.arange(1, poses), again + lap]
    measurement = np.linalg.inv(truth[i]) @ truth[j] @ error[: len(i)]
    return (i, j, measurement, np.full(len(i), 5e3), np.full(len(i), 400.0)), truth


def array_cost(arrays, poses):
    i, j, measurement, kappa, tau = arrays
    tail, head = (np.array([poses[node] for node in np.asarray(end).tolist()]) for end in (i, j))
    squares = (head - tail @ measurement)[:, :-1] ** 2
    return np.sum(kappa * squares[:, :, :-1].sum(axis=(1, 2)) + tau * squares[:, :, -1].sum(axis=1))


def answer(result):
    return {**result.poses, **result.landmarks}


def same_graph(a, b, tolerance=1e-9):
    """Assert that two pose graphs hold the same nodes and, in any order, the same measurements."""
    assert (a.nodes, a.pose_count, set(a.fixed)) == (b.nodes, b.pose_count, set(b.fixed))

    def table(graph):
        e, count = graph.edges, len(graph.edges)
        parts = [e.source, e.target, e.positional, e.measurement, e.filled("offsets")]
        parts += [e.rotation_weight, e.translation_weight]
        rows = np.hstack([np.reshape(part, (count, -1)) for part in parts])
        return rows[np.lexsort(rows.round(5).T[::-1])]

    np.testing.assert_allclose(table(a), table(b), rtol=tolerance, atol=tolerance)


def similarity_exponentials(twists):
    """Similarities in 2D or 3D from twists (translation, rotation, log scale), by SciPy."""
    d = 2 if twists.shape[1] == 4 else 3
    omega = np.pad(twists[:, d:-1], ((0, 0), (2 * (d == 2), 0)))
    generators = np.zeros((len(twists), d + 1, d + 1))
    generators[:, :d, :d] = np.cross(np.eye(3), omega[:, None])[:, :d, :d]
    generators[:, :d, :d] += twists[:, -1, None, None] * np.eye(d)
    generators[:, :d, d] = twists[:, :d]
    return expm(generators)


def similarity_errors(source, target, measurement, poses):
    """The logarithm of each edge's misfit, by SciPy. A source of None is the world."""
    errors = []
    for i, j, Z in zip(source, target, measurement):
        seen = poses[j] if i is None else np.linalg.solve(poses[i], poses[j])
        L = logm(np.linalg.solve(Z, seen)).real
        omega = [L[1, 0]] if len(L) == 3 else [L[2, 1], L[0, 2], L[1, 0]]
        errors.append(np.r_[L[:-1, -1], omega, L[0, 0]])
    return np.array(errors)


def monocular(d, poses, seed, noise=0.01):
    """Two laps by a camera whose scale drifts: (source, target, measurement), and the truth."""
    rng, k = np.random.default_rng(seed), np.arange(poses)
    angles = 4 * np.pi * k / poses
    truth = np.array(
        [
            pose([0.1, -0.1, a][3 - (2 * d - 3) :], poses / 9 * np.r_[np.sin(a), -np.cos(a), 0][:d])
            for a in angles
        ]
    )
    truth[:, :d, :d] *= np.exp(np.cumsum(rng.normal(1 / poses, 0.01, poses)))[:, None, None]
    source = np.r_[k[:-1], k[: poses // 2 : 3]]
    target = np.r_[k[1:], k[: poses // 2 : 3] + poses // 2]
    errors = similarity_exponentials(rng.normal(0, noise, (len(source), 3 * d - 2)))
    return (source, target, np.linalg.solve(truth[source], truth[target]) @ errors), truth


def windowed(poses, window, seed):
    """Two planar laps with true loops. Each pose is tied to its last few by the same odometry."""
    (i, j, steps, _, _), _ = drive(2, poses, seed, noise=0.003, laps=2)
    reckoned = np.array(list(accumulate(steps[: poses - 1], np.matmul, initial=np.eye(3))))
    earlier, later = np.nonzero(np.triu(np.tri(poses, k=window), 1))
    loops = slice(poses - 1, None, 5)
    steps = np.r_[np.linalg.solve(reckoned[earlier], reckoned[later]), steps[loops]]
    weights = np.full(len(steps), 0.5 / 0.003**2), np.full(len(steps), 0.015**-2)
    return np.r_[earlier, i[loops]], np.r_[later, j[loops]], steps, *weights
