"""The largest requests that are accepted. Larger ones are refused before memory is taken."""

from collections.abc import Collection, Hashable, Sequence

from pymixreg._messages import UnsupportedError

MOST_COMPONENTS = 50
"""The search's work grows with the square of k, and no data support nearly so many."""
MOST_TERMS = 500
"""The M-step takes the square of this for each row."""
MOST_LEVELS_OF_TEXT = 50
"""Text with more levels than this is a factor only inside C()."""
MOST_LEVELS_OF_ITEM = 100
"""An item with more levels is a number or an identifier."""
MOST_ORDERED_LEVELS = 25
"""Each threshold adds to the compiled density, whose time to compile grows quickly."""
MOST_RANDOM_TERMS = 6
"""Their small matrices are written out entry by entry in compiled code."""
MOST_FORMULAS = 30
"""Their densities are compiled as one, whose time to compile grows with their number."""
MOST_SKIPPED_STEPS = 1_000_000
"""Each costs a Markov chain as much time and memory as a row."""
MOST_PARAMETERS = 20_000
"""Their covariance matrix takes 3 GB."""
MOST_COEFFICIENTS = 2_000
"""Each M-step factorises a matrix of this size."""
MOST_CELLS = 2_000_000_000
"""Rows times terms of a design matrix in memory: 16 GB."""
MOST_GENERATED = 500_000_000
"""Numbers in an array that an argument asks for, such as draws times rows: 4 GB."""
_COPIES_OF_A_ROW = 4
"""Drawing and fitting new rows takes about this many times their own memory."""


def require_size(n_terms: int, n_rows: int, what: str, least: bool = False) -> None:
    """Refuse a design matrix that is too wide or too large. `least` marks a lower bound."""
    make = f"{what} would make {'at least ' if least else ''}"
    if n_terms > MOST_TERMS:
        raise ValueError(
            f"{make}{n_terms:,} columns, and the limit is {MOST_TERMS}. "
            "Use a lower degree, pool rare levels, or give an identifier as group=."
        )
    if n_terms * n_rows > MOST_CELLS:
        raise ValueError(
            f"{make}{n_terms * n_rows:,} cells, and the limit in memory is "
            f"{MOST_CELLS:,}. Give the data as a Dask frame."
        )


def require_room(numbers: float, what: str, remedy: str) -> None:
    if numbers > MOST_GENERATED:
        raise ValueError(
            f"{what} would make {numbers:,.0f} numbers, and the limit is {MOST_GENERATED:,}. "
            f"{remedy}"
        )


def require_room_for_rows(n_rows: float, width: int, what: str) -> None:
    """Refuse to generate more rows of `width` numbers than can be worked with."""
    remedy = f"That is for {n_rows:,.0f} rows."
    require_room(_COPIES_OF_A_ROW * n_rows * width, what, remedy)


def require_few_parameters(k: int, n_parameters: int, n_coefficients: int = 0) -> None:
    if n_parameters > MOST_PARAMETERS or n_coefficients > MOST_COEFFICIENTS:
        raise UnsupportedError(
            f"k={k} makes {max(n_parameters, n_coefficients):,} parameters or more. The limit is "
            f"{MOST_PARAMETERS:,}, of which {MOST_COEFFICIENTS:,} coefficients."
        )


def require_room_for_items(levels: Sequence[Collection[Hashable]], k: int, n_rows: int) -> None:
    """`probs` has a place for every item at the levels of all the items together."""
    sizes = [min(len(each), MOST_LEVELS_OF_ITEM) for each in levels]
    require_few_parameters(k, k * (sum(sizes) - len(sizes)))
    require_size(1, n_rows * sum(sizes), "The items")
    places = k * len(levels) * len({str(level) for each in levels for level in each})
    require_room(10 * places, "A table of these items", "Give the items the same labels.")


def require_few_skipped_steps(count: float, time: Hashable) -> None:
    if count > MOST_SKIPPED_STEPS:
        raise ValueError(
            f"time {time!r} skips {count:,.0f} steps, and the limit is {MOST_SKIPPED_STEPS:,}. "
            "If a long gap begins a new series, give that its own label in sequence=."
        )
