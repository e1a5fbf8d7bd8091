"""Kernels that choose an elimination order and improve it. See `order.py` for the terms."""

from graphsync.kernels.jit import kernel, subroutine
from graphsync.kernels.types import f64_1d, i32_1d, i32_2d, i64_1d
from graphsync.runtime.arrays import Array


@kernel
def eliminate_symbolically(
    indptr: i64_1d,
    neighbours: i32_1d,
    order: i64_1d,
    choose: bool,
    widest: int,
    starts: i64_1d,
    bags: i32_1d,
    scratch: tuple[i64_1d, i64_1d, i64_1d, i64_1d, i64_1d],
    after: i64_1d,
    before: i64_1d,
) -> int:
    """Find the bag of each node of `order`. With `choose`, also fill `order` by minimum degree.

    Returns the number of nodes that were eliminated before a bag had more than `widest` nodes. The
    bag of step k is `bags[starts[k]:starts[k + 1]]`. `neighbours` is overwritten.

    No edges are added. As in a quotient graph (George and Liu, 1989), an eliminated node stays in
    its neighbours' lists, where it stands for its bag. Once a member of that bag is eliminated too,
    the member *absorbs* the node, and stands for it from then on. Nodes wait in lists by a lower
    bound on their degree, and the true degree is computed only when a node's turn comes. A hub is
    therefore not looked at each time that one of its neighbours goes.

    The lists are circular. They are linked by `after` and `before`, in which entry n + d is the
    head of the list for the degree d.
    """
    n = len(indptr) - 1
    ends, step_of, absorbed_by, seen, degree = scratch
    for v in range(2 * n + 1):
        after[v] = before[v] = v
    for v in range(n):
        ends[v] = indptr[v + 1]
        step_of[v] = absorbed_by[v] = seen[v] = -1
        degree[v] = indptr[v + 1] - indptr[v]
        move(after, before, v, n + degree[v])

    count = lowest = visit = starts[0] = 0
    while count < len(order):
        v = order[count]
        if choose:
            while after[n + lowest] == n + lowest:
                lowest += 1
            if lowest > widest:
                break
            v = after[n + lowest]

        visit += 1
        seen[v] = visit
        end = starts[count]
        kept = indptr[v]
        for entry in range(indptr[v], ends[v]):
            u = neighbours[entry]
            while absorbed_by[u] >= 0:
                above = absorbed_by[u]
                if absorbed_by[above] >= 0:
                    absorbed_by[u] = absorbed_by[above]  # shortens the path for the next search
                u = above
            if seen[u] == visit:
                continue
            seen[u] = visit
            neighbours[kept] = u
            kept += 1
            if step_of[u] < 0:
                bags[end] = u
                end += 1
                continue
            for k in range(starts[step_of[u]], starts[step_of[u] + 1]):
                if seen[bags[k]] != visit:
                    seen[bags[k]] = visit
                    bags[end] = bags[k]
                    end += 1
        ends[v] = kept

        size = end - starts[count]
        if choose and size > degree[v]:
            degree[v] = size
            move(after, before, v, n + size)
            continue
        if size > widest:
            break
        for entry in range(indptr[v], kept):
            if step_of[neighbours[entry]] >= 0:
                absorbed_by[neighbours[entry]] = v
        after[before[v]] = after[v]
        before[after[v]] = before[v]
        for k in range(starts[count], end):
            u = bags[k]
            degree[u] = max(degree[u], size) - 1
            lowest = min(lowest, degree[u])
            move(after, before, u, n + degree[u])
        order[count] = v
        step_of[v] = count
        count += 1
        starts[count] = end
    return count


@subroutine
def move(after: Array, before: Array, v: int, head: int) -> None:
    """Take v out of its list, and put it first in the list of `head`."""
    after[before[v]] = after[v]
    before[after[v]] = before[v]
    after[v] = after[head]
    before[v] = head
    before[after[head]] = v
    after[head] = v


@kernel
def rotate(
    indptr: i64_1d,
    neighbours: i32_1d,
    parent: i64_1d,
    first_child: i64_1d,
    next_sibling: i64_1d,
    bags: i32_2d,
    sizes: i64_1d,
    nodes: i64_1d,
    tolerances: f64_1d,
    reads: int,
    powers: f64_1d,
    mark: i64_1d,
    new_bag: i64_1d,
) -> None:
    """Try to exchange each of the `nodes` in turn with its parent in the elimination tree.

    When v and its parent p change places, v takes over the bag of p, and p takes over those
    children of v whose bags hold p. Only the new bag of p has to be computed. The exchange is made
    unless it multiplies the size of the two tables by more than its entry of `tolerances`.

    The bag of v is `bags[v, :sizes[v]]`. Roots have the parent n, which is not a node. The
    call ends early after so many `reads` from lists and bags, which happens where there are hubs.
    `powers` holds the powers of two. `mark` must be zero, and `new_bag` is scratch space.
    """
    n = len(sizes)
    for turn in range(len(nodes)):
        if reads < 0:
            break
        v = nodes[turn]
        p = parent[v]
        if p == n:
            continue
        # The new bag of p consists of v and some members of its present bag.
        allowed = turn + 1
        for k in range(sizes[p]):
            mark[bags[p, k]] = allowed
        new_bag[0] = v
        size = 1
        reads -= indptr[p + 1] - indptr[p]
        for entry in range(indptr[p], indptr[p + 1]):
            if mark[neighbours[entry]] == allowed:
                mark[neighbours[entry]] = 0
                new_bag[size] = neighbours[entry]
                size += 1
        for owner in (p, v):
            child = first_child[owner]
            while child >= 0:
                reads -= 2 * sizes[child]
                if child != v and holds(bags, sizes, child, p):
                    for k in range(sizes[child]):
                        if mark[bags[child, k]] == allowed:
                            mark[bags[child, k]] = 0
                            new_bag[size] = bags[child, k]
                            size += 1
                child = next_sibling[child]
        old_cost = powers[sizes[p]] + powers[sizes[v]]
        if size > bags.shape[1] or powers[sizes[p]] + powers[size] > tolerances[turn] * old_cost:
            continue

        # Deal out again the children of the three nodes that are involved.
        above = parent[p]
        parent[v] = above
        parent[p] = v
        lists = first_child[above], first_child[p], first_child[v]
        first_child[above] = first_child[p] = first_child[v] = -1
        for child in lists:
            while child >= 0:
                reads -= 1
                following = next_sibling[child]
                if parent[child] == v and holds(bags, sizes, child, p):
                    parent[child] = p
                next_sibling[child] = first_child[parent[child]]
                first_child[parent[child]] = child
                child = following
        for k in range(sizes[p]):
            bags[v, k] = bags[p, k]
        for k in range(size):
            bags[p, k] = new_bag[k]
        sizes[v] = sizes[p]
        sizes[p] = size


@subroutine
def holds(bags: Array, sizes: Array, owner: int, v: int) -> bool:
    """Whether v is in the bag of `owner`."""
    found = False
    for k in range(sizes[owner]):
        found |= bags[owner, k] == v
    return found
