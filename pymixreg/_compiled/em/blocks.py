"""Sums and copies over one block of rows, which every pass is made of.

A block is small enough to stay in the processor's first cache. Its rows are padded to a whole
number of lanes, and the padding is given no weight.
"""

from pymixreg._compiled.toolchain import special
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, lanewise, load, repeat, store, total, where
from pymixreg._compiled.toolchain.memory import at

BLOCK = 200
"""The rows that a pass works on at a time. Their temporaries then stay in the fastest cache."""

exp = lanewise(lambda x: special.exp_of_negative(x))
log = lanewise(special.log_of_positive)
maximum = lanewise(special.maximum)
weigh = lanewise(lambda weights, values: where(weights > 0.0, weights * values, 0.0))
"""A product in which a weight of zero cancels even an infinite value."""


@routine
def copy_padded(source: Pointer, target: Pointer, size: int) -> None:
    """Copy values, and repeat the last one to the end of its lanes."""
    i = 0
    while i + WIDTH <= size:
        store(target, i, load(source, i))
        i += WIDTH
    if i < size:
        store(target, i, repeat(source[size - 1]))
        while i < size:
            target[i] = source[i]
            i += 1


@routine
def combine(
    coef: Pointer, x: Pointer, n_terms: int, stride: int, size: int, result: Pointer
) -> None:
    """The linear combination of some rows of x, which lie `stride` apart."""
    for a in range(0, n_terms, 3):
        # Loads and stores bound this loop, so it takes three terms at a time. Where they run out,
        # the last one stands in with a coefficient of zero.
        b, c = min(a + 1, n_terms - 1), min(a + 2, n_terms - 1)
        xa, xb, xc = at(x, a * stride), at(x, b * stride), at(x, c * stride)
        ca, cb, cc = repeat(coef[a]), repeat(coef[b] * (b > a)), repeat(coef[c] * (c > b))
        for i in range(0, size, WIDTH):
            value = ca * load(xa, i) + cb * load(xb, i) + cc * load(xc, i)
            store(result, i, value + load(result, i) if a else value)


@routine
def dot(left: Pointer, right: Pointer, size: int) -> float:
    """Of a few numbers, which need no padding."""
    summed = 0.0
    for i in range(size):
        summed += left[i] * right[i]
    return summed


@routine
def add_dots(
    weights: Pointer, x: Pointer, n_terms: int, stride: int, size: int, sums: Pointer
) -> None:
    """Add the weighted sum of each of some rows of x."""
    for a in range(0, n_terms, 3):
        b, c = min(a + 1, n_terms - 1), min(a + 2, n_terms - 1)
        xa, xb, xc = at(x, a * stride), at(x, b * stride), at(x, c * stride)
        sa = sb = sc = repeat(0.0)
        for i in range(0, size, WIDTH):
            w = load(weights, i)
            sa, sb, sc = sa + w * load(xa, i), sb + w * load(xb, i), sc + w * load(xc, i)
        sums[a] += total(sa)
        sums[b] += total(sb) * (b > a)
        sums[c] += total(sc) * (c > b)


@routine
def add_products(
    weights: Pointer,
    left: Pointer,
    n_left: int,
    right: Pointer,
    n_right: int,
    triangle: int,
    stride: int,
    size: int,
    sums: Pointer,
    width: int,
) -> None:
    """Add the weighted sum of each row of `left` times each of `right`, to a matrix of `width`.

    If `triangle`, the two are the same rows, and only the sums on or below the diagonal are sure
    to be added. Two rows meet three at a time.
    """
    for a in range(0, n_left, 2):
        b = min(a + 1, n_left - 1)
        xa, xb = at(left, a * stride), at(left, b * stride)
        end = b + 1 if triangle else n_right
        for p in range(0, end, 3):
            q, r = min(p + 1, end - 1), min(p + 2, end - 1)
            xp, xq, xr = at(right, p * stride), at(right, q * stride), at(right, r * stride)
            ap = aq = ar = bp = bq = br = repeat(0.0)
            for i in range(0, size, WIDTH):
                w, vp, vq, vr = load(weights, i), load(xp, i), load(xq, i), load(xr, i)
                wa, wb = w * load(xa, i), w * load(xb, i)
                ap, aq, ar = ap + wa * vp, aq + wa * vq, ar + wa * vr
                bp, bq, br = bp + wb * vp, bq + wb * vq, br + wb * vr
            row = at(sums, a * width)
            row[p] += total(ap)
            row[q] += total(aq) * (q > p)
            row[r] += total(ar) * (r > q)
            if b > a:
                row = at(sums, b * width)
                row[p] += total(bp)
                row[q] += total(bq) * (q > p)
                row[r] += total(br) * (r > q)


@routine
def normalise(
    values: Pointer, k: int, stride: int, size: int, weights: Pointer, scratch: Pointer
) -> float:
    """Turn k rows of log joint densities into responsibilities times the weights, in place.

    Returns the weighted sum of the logs of the totals. `scratch` has two rows.
    """
    tops, sums = scratch, at(scratch, stride)
    for i in range(0, size, WIDTH):
        top = load(values, i)
        for j in range(1, k):
            top = maximum(top, load(values, j * stride + i))
        store(tops, i, top)
        store(sums, i, repeat(0.0))
    for j in range(k):
        row = at(values, j * stride)
        for i in range(0, size, WIDTH):
            joint = exp(load(row, i) - load(tops, i))
            store(row, i, joint)
            store(sums, i, load(sums, i) + joint)
    loglik = repeat(0.0)
    for i in range(0, size, WIDTH):
        w, summed = load(weights, i), load(sums, i)
        # The product with zero passes on a NaN, which this logarithm would not.
        loglik += weigh(w, load(tops, i) + log(summed) + summed * repeat(0.0))
        factor = w / summed
        for j in range(k):
            store(values, j * stride + i, load(values, j * stride + i) * factor)
    return total(loglik)
