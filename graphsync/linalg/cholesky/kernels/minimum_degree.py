"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996).

Each step eliminates a node of the lowest degree, whose neighbours then become a clique. The clique
is not built: the eliminated node stays in the graph as an *element* that stands for it. Nodes that
remain are *variables*. The adjacency list of a variable holds its elements first, and then its
variables. Variables with equal lists are merged, and are eliminated together.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import i32_1d, i32_2d, i64_1d, u32_1d

WORK_ROWS = 14


@kernel
def minimum_degree(
    indptr: u32_1d,
    indices: u32_1d,
    pool: i32_1d,
    work: i32_2d,
    order: u32_1d,
    counts: i64_1d,
    dense_share: float,
    work_limit: float,
) -> bool:
    """Fill `order`, and `counts` with the entries under each column's diagonal in the factor.

    Once every remaining node is joined to the fraction `dense_share` of the others, they follow in
    any order. Returns False if `pool`, which holds all adjacency lists, is full, or if Σ count²
    passes `work_limit`. `work` is scratch space, and must come zeroed.
    """
    # Below, `+ 0` widens an int32 entry to int64, so that each variable has a single type.
    n = len(order)
    start = work[0]  # of each node's list in `pool`
    length = work[1]  # of that list
    elements = work[2]  # how many of its entries are elements
    size = work[3]  # how many nodes a variable stands for; zero once it is gone
    degree = work[4]
    head = work[5]  # for each degree, the first of a doubly linked list of its variables
    after = work[6]
    before = work[7]
    mark = work[8]  # equal to `tag` for the variables that this step has met
    outside = work[9]  # how much of an element lies outside the newest element
    seen = work[10]  # equal to `tag` for the elements whose `outside` is current
    chain = work[11]  # a linked list of the nodes that a variable stands for
    last = work[12]  # the end of that list
    bucket = work[13]  # a hash table of the variables, by their lists
    hub = 16 + 10 * np.sqrt(n)  # hubs go last, since each update of their lists would cost O(n)
    top = done = tag = lowest = 0
    left = n
    spent = 0.0
    for i in range(n):
        size[i] = indptr[i + 1] - indptr[i] <= hub
        head[i] = chain[i] = bucket[i] = -1
        last[i] = i
    for i in range(n):
        if size[i] == 0:
            left -= 1
            order[left] = i
            continue
        tag += 1
        start[i] = top
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if size[j] and mark[j] != tag:
                mark[j] = tag
                pool[top] = j
                top += 1
        degree[i] = length[i] = top - start[i]
        after[i] = head[degree[i]]
        before[i] = -1
        before[after[i]] = i  # index −1 is a spare entry
        head[degree[i]] = i
    hubs = n - left

    while left:
        while head[lowest] < 0:
            lowest += 1
        if lowest > 32 and lowest >= dense_share * left:
            break
        if top + left > len(pool) or spent > work_limit:
            return False
        pivot = head[lowest]
        head[lowest] = after[pivot]
        before[after[pivot]] = -1

        # The new element: all variables that the pivot reaches. It absorbs the pivot's elements.
        tag += 1
        mark[pivot] = tag
        first = top
        weight = 0
        taken = size[pivot] + 0
        size[pivot] = 0
        for q in range(elements[pivot] + 1):
            if q < elements[pivot]:
                e = pool[start[pivot] + q]
                begin = start[e] + 0
                end = start[e] + length[e]
                length[e] = degree[e] = 0
            else:
                begin = start[pivot] + q
                end = start[pivot] + length[pivot]
            for k in range(begin, end):
                i = pool[k]
                if size[i] and mark[i] != tag:
                    mark[i] = tag
                    pool[top] = i
                    top += 1
                    weight += size[i]
                    before[after[i]] = before[i]
                    if before[i] < 0:
                        head[degree[i]] = after[i]
                    else:
                        after[before[i]] = after[i]

        # How much of each older element lies outside the new one.
        for k in range(first, top):
            i = pool[k]
            for q in range(start[i], start[i] + elements[i]):
                e = pool[q]
                if seen[e] != tag:
                    seen[e] = tag
                    outside[e] = degree[e]
                outside[e] -= size[i]

        # Prune each variable's list, bound its degree, and hash it.
        for k in range(first, top):
            i = pool[k]
            at = start[i] + 0
            reach = 0
            code = 0
            for q in range(start[i], start[i] + elements[i]):
                e = pool[q]
                if outside[e] > 0:
                    pool[at] = e
                    at += 1
                    reach += outside[e]
                    code += e
            middle = at
            for q in range(start[i] + elements[i], start[i] + length[i]):
                j = pool[q]
                if size[j] and mark[j] != tag:
                    pool[at] = j
                    at += 1
                    reach += size[j]
                    code += j
            if reach == 0:  # nothing outside the clique: it goes with the pivot
                taken += size[i]
                weight -= size[i]
                size[i] = 0
                chain[last[pivot]] = i
                last[pivot] = last[i]
                continue
            pool[at] = pool[middle]
            pool[middle] = pivot
            elements[i] = middle + 1 - start[i]
            length[i] = at + 1 - start[i]
            if reach < degree[i]:
                degree[i] = reach
            before[i] = code % n
            after[i] = bucket[before[i]]
            bucket[before[i]] = i

        # Merge variables with equal lists.
        for k in range(first, top):
            if size[pool[k]] == 0:
                continue
            i = bucket[before[pool[k]]]
            bucket[before[pool[k]]] = -1
            while i >= 0 and after[i] >= 0:
                if size[i]:
                    tag += 1
                    for q in range(start[i], start[i] + length[i]):
                        mark[pool[q]] = tag
                    j = after[i]
                    while j >= 0:
                        q = start[j] + 0
                        end = start[j] + length[j]
                        if size[j] and length[j] == length[i]:
                            while q < end and mark[pool[q]] == tag:
                                q += 1
                            if q == end:
                                size[i] += size[j]
                                size[j] = 0
                                chain[last[i]] = j
                                last[i] = last[j]
                        j = after[j]
                i = after[i]

        left -= taken
        at = first
        for k in range(first, top):
            i = pool[k]
            if size[i]:
                pool[at] = i
                at += 1
                reach = degree[i] + weight
                degree[i] = (reach if reach < left else left) - size[i]
                after[i] = head[degree[i]]
                before[i] = -1
                before[after[i]] = i
                head[degree[i]] = i
                if degree[i] < lowest:
                    lowest = degree[i]
        top = at
        start[pivot] = first
        length[pivot] = top - first
        degree[pivot] = weight
        while pivot >= 0:
            taken -= 1
            order[done] = pivot
            counts[done] = weight + taken + hubs
            spent += float(counts[done]) * counts[done]
            done += 1
            pivot = chain[pivot]

    for k in range(done, n):
        counts[k] = n - 1 - k
    for i in range(n):
        pivot = i if size[i] else -1
        while pivot >= 0:
            order[done] = pivot
            done += 1
            pivot = chain[pivot]
    return True
