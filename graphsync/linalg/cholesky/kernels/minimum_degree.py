"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996).

An eliminated node stays in the graph as an *element*: the clique of its neighbours. The list of
each remaining *variable* holds its elements, then its variables. Variables with equal lists are
merged, and `size` counts how many nodes one stands for.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.runtime.arrays import Array

WORK_ROWS = 14


@kernel
def minimum_degree(
    indptr: Array,
    indices: Array,
    pool: Array,
    work: Array,
    order: Array,
    counts: Array,
    dense_share: float,
    work_limit: float,
) -> bool:
    """Fill `order`, and `counts` with the entries under each column's diagonal in the factor.

    Once every node is joined to `dense_share` of the rest, those follow in any order. Gives up,
    with False, when `pool` is full or Σ count² passes `work_limit`. `work` comes zeroed.
    """
    n = len(order)
    start, length, elements, size, degree = work[0], work[1], work[2], work[3], work[4]
    head, after, before, mark, outside = work[5], work[6], work[7], work[8], work[9]
    seen, chain, last, bucket = work[10], work[11], work[12], work[13]
    hub = 16 + 10 * np.sqrt(n)  # hubs go last: each update of their lists would cost O(n)
    top = done = tag = lowest = 0
    left, spent = n, 0.0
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
        after[i], before[i] = head[degree[i]], -1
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
        first, weight, taken = top, 0, size[pivot] + 0
        size[pivot] = 0
        for q in range(elements[pivot] + 1):
            if q < elements[pivot]:
                e = pool[start[pivot] + q]
                begin, end = start[e] + 0, start[e] + length[e]
                length[e] = degree[e] = 0
            else:
                begin, end = start[pivot] + q, start[pivot] + length[pivot]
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
                    seen[e], outside[e] = tag, degree[e]
                outside[e] -= size[i]

        # Prune each variable's list, bound its degree, and hash it.
        for k in range(first, top):
            i = pool[k]
            at, reach, code = start[i] + 0, 0, 0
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
                chain[last[pivot]], last[pivot] = i, last[i]
                continue
            pool[at] = pool[middle]
            pool[middle] = pivot
            elements[i], length[i] = middle + 1 - start[i], at + 1 - start[i]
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
                        q, end = start[j] + 0, start[j] + length[j]
                        if size[j] and length[j] == length[i]:
                            while q < end and mark[pool[q]] == tag:
                                q += 1
                            if q == end:
                                size[i] += size[j]
                                size[j] = 0
                                chain[last[i]], last[i] = j, last[j]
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
                after[i], before[i] = head[degree[i]], -1
                before[after[i]] = i
                head[degree[i]] = i
                if degree[i] < lowest:
                    lowest = degree[i]
        top = at
        start[pivot], length[pivot], degree[pivot] = first, top - first, weight
        while pivot >= 0:
            taken -= 1
            order[done], counts[done] = pivot, weight + taken + hubs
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
