"""Rows that follow from the others, and yet tighten a linear relaxation, which cannot multiply."""

from fractions import Fraction
from typing import NamedTuple

from dynopt.solve.certified.linear.reformulation import (
    Monomial,
    Polynomial,
    Reformulation,
    merged,
    scaled,
    single,
    times,
    total,
)

_SPARE_COLUMNS = 40  # that products of rows may add, beyond as many as there are monomials
_MOST_TRIED = 20_000  # terms in all the products of rows that are considered
_LARGEST_FORM = 20  # variables of a quadratic form that is factored in exact arithmetic
_NEW_PER_KNOWN = (
    0,
    0.5,
    1,
    2,
    2,
)  # in each pass, the new columns that a product of a row may need for each known


def strengthen(form: Reformulation) -> None:
    """Add all of them."""
    _complete_squares(form)
    _clear_denominators(form)
    _multiply_rows(form)
    _factorise(form)


def _complete_squares(form: Reformulation) -> None:
    """Restate a convex quadratic as a sum of squares, which tangents relax and a bound closes."""
    for row, equality in list(form.rows):
        changes = []
        for block in _quadratic_blocks(row):
            is_open = not form.open_variables.isdisjoint(block)
            if len(block) > _LARGEST_FORM or (len(block) == 1 and not is_open):
                continue
            terms = {
                m: c
                for m, c in row.items()
                if m and _is_quadratic(m) and {column for column, _ in m} <= block
            }
            for sign in (1, -1) if equality and is_open else (1,):
                if len(terms) > 1 and (squares := _as_squares(form, scaled(terms, sign), sorted(block))):
                    changes += [scaled(terms, -1), scaled(squares, sign)]
                    break
        if changes:
            form.require(total([row, *changes]), equality)


def _is_quadratic(monomial: Monomial) -> bool:
    return _degree(monomial) <= 2 and all(exponent > 0 for _, exponent in monomial)


def _quadratic_blocks(row: Polynomial) -> list[set[int]]:
    """The sets of columns that the terms of the second degree link."""
    blocks: list[set[int]] = []
    for monomial in row:
        if _degree(monomial) == 2 and _is_quadratic(monomial):
            columns = {column for column, _ in monomial}
            linked = columns.union(*(block for block in blocks if block & columns))
            blocks = [block for block in blocks if not block & columns] + [linked]
    return blocks


def _as_squares(form: Reformulation, quadratic: Polynomial, columns: list[int]) -> Polynomial | None:
    """Lagrange's reduction, a·x² + x·p = a·(x + p/2a)² - p²/4a for each x in turn. None unless convex."""
    squares = []
    for column in columns:
        x = (column, 1)
        weight = quadratic.get(((column, 2),), Fraction(0))
        partner = {tuple(factor for factor in m if factor != x): c for m, c in quadratic.items() if x in m}
        if weight < 0 or (weight == 0 and any(partner)):
            return None
        if weight:
            base = total([single(column), scaled(partner, 1 / (2 * weight))])
            quadratic = total([quadratic, scaled(times(base, base), -weight)])
            squares.append((weight, base))
    terms: list[Polynomial] = [{((form.column(base), 2),): weight} for weight, base in squares]
    return total([quadratic, *terms])


def _clear_denominators(form: Reformulation) -> None:
    """Multiply each row by its common denominator, where that leaves no term of a higher degree."""
    for row, equality in list(form.rows):
        powers: dict[int, int] = {}
        for monomial in row:
            for column, exponent in monomial:
                if exponent < 0:
                    powers[column] = max(powers.get(column, 0), -exponent)
        denominator = {tuple(sorted(powers.items())): Fraction(1)}
        if powers and (equality or form.sign(denominator)):
            cleared = times(row, denominator)
            if max(map(_degree, cleared)) <= max(2, *map(_degree, row)):
                form.require(cleared, equality)


def _degree(monomial: Monomial) -> int:
    return sum(abs(exponent) for _, exponent in monomial)


def _multiply_rows(form: Reformulation) -> None:
    """Multiply a row by a column, where most of the products are columns already (Sherali and Adams).

    An inequality is first made an equation, by a column for its slack.
    """
    candidates = _row_products(form)
    room = 2 * len(form.monomials) + _SPARE_COLUMNS
    for ratio in _NEW_PER_KNOWN:
        waiting = []
        for candidate in candidates:
            known = sum(map(form.has, candidate.monomials))
            new = len(candidate.monomials) - known
            if not candidate.equality:
                new += 1  # for the slack
            if new > ratio * (known - 1) or len(form.monomials) + new > room:
                waiting.append(candidate)
                continue
            row = candidate.row if candidate.equality else _with_slack(form, candidate.row)
            form.require(times(row, single(candidate.column)))
        candidates = waiting


class _RowProduct(NamedTuple):
    row: Polynomial
    equality: bool
    column: int
    monomials: list[Monomial]


def _row_products(form: Reformulation) -> list[_RowProduct]:
    """Each row, the equations first, times each column that multiplies one of its terms somewhere."""
    partners: dict[Monomial, set[int]] = {}
    for monomial in form.monomials:
        for column, exponent in monomial:
            if exponent > 0:
                partners.setdefault(merged(monomial, ((column, -1),)), set()).add(column)
    found, size = [], 0
    for row, equality in sorted(form.rows, key=lambda entry: not entry[1]):
        terms = list(filter(None, row))
        columns = {column for term in terms for column in partners.get(term, ())}
        if len(terms) > 1 and size + len(terms) * len(columns) <= _MOST_TRIED:
            size += len(terms) * len(columns)
            for column in sorted(columns):
                found.append(
                    _RowProduct(row, equality, column, [merged(term, ((column, 1),)) for term in terms])
                )
    return found


def _with_slack(form: Reformulation, row: Polynomial) -> Polynomial:
    return row | {((form.column(row), 1),): Fraction(-1)}


def _factorise(form: Reformulation) -> None:
    """Note each way in which a monomial is the product of a column and another monomial that is one."""
    known = {(w, frozenset(factors)) for w, *factors in form.products}
    for monomial, column in list(form.monomials.items()):
        for base, exponent in monomial if len(monomial) > 1 else ():
            rest = merged(monomial, ((base, -1 if exponent > 0 else 1),))
            if form.has(rest):
                other = form.monomial_column(rest)
                w, u = (column, other) if exponent > 0 else (other, column)
                if (w, frozenset((u, base))) not in known:
                    known.add((w, frozenset((u, base))))
                    form.products.append((w, u, base))
