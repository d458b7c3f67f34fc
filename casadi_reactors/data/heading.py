"""The heading of a block of numbers: names, units, and what the notes above say of its columns."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .headers import looks_like_unit, split_header, tidy, time_matches
from .places import runs
from .sheet import ALL_COLUMNS, ROWS_INSPECTED, Row, Shape, Sheet
from .timestamps import is_timestamp
from .units import label

Rows = dict[int, Row]
"""The filled rows above a block by their position, from top to bottom."""

_UNITS_LABEL = re.compile(r"(?i)\W*(y|eng\w*\.?|channel)?[ _]?units?([ _]?(label|name|string))?\W*")
_NAMES_LABEL = re.compile(r"(?i)\W*((channel|signal|tag)[ _]?(names?)?|names?)\W*")
_LISTED = re.compile(r"[#%\s]*([^\W\d]+\.?)\s?#?(\d+)(?:\s*[:=)]\s*|\s+)(\S.*)")
_NO_NAME = re.compile(r"(?i)[°/]|^deg ?[CF]$")  # units that nobody takes for the name of a column
_STATISTICS = {"avg", "max", "mean", "smp"}  # beside these, Min is no minute
_DEEPEST_HEADING = 4  # names, units and two rows more


@dataclass(frozen=True)
class Heading:
    """The headers of a table, which carry their units.

    Attributes:
        rows: The rows that gave them.
        end: The first row below the heading.
        columns: The columns that belong to the table.
        listed: Whether the file lists the columns one to a line.
        in_place: Whether it is clear over which columns the names stand.
        stray_units: The row of units, if it is not clear to which columns they belong.
    """

    headers: Sequence[str]
    rows: Sequence[int]
    end: int
    columns: range = ALL_COLUMNS
    listed: bool = False
    in_place: bool = True
    stray_units: int | None = None

    @property
    def names(self) -> list[str]:
        return [split_header(header)[0] for header in self.headers]


def find_heading(
    sheet: Sheet, above: range, sample: Sequence[int], previous: Heading | None
) -> Heading | None:
    """The heading, among the rows ``above``, of the block that begins with the rows of ``sample``.

    A heading that repeats only the names or only the units of the ``previous`` one gets the rest from it.
    """
    above, block = above[-ROWS_INSPECTED:], [sheet.row(row) for row in sample]
    rows = {row: sheet.over(row, sample) for row in above if sheet.row(row).filled}
    lowest = _lowest_names(rows, block)
    if lowest is None or lowest != max(rows) or _LISTED.fullmatch(rows[lowest].joined("\t")):
        plain = {row: sheet.row(row) for row in rows}
        if listed := _listed(plain, block, above.stop):
            return listed
    if (lowest is None or not _surely_names(rows[lowest])) and (
        channels := _channels(rows, block, above.stop)
    ):
        return _with_labelled_units(channels, rows)
    if lowest is None:
        return None
    columns = _columns_of_table(rows[lowest], block)
    rows = {position: row.within(columns) for position, row in rows.items()}
    return replace(_with_labelled_units(_stacked(rows, lowest, block, previous), rows), columns=columns)


def heading_at(sheet: Sheet, position: int, sample: Sequence[int]) -> Heading:
    """The heading whose names the user has pointed out. Rows of text below them are part of it."""
    names = sheet.over(position, sample)
    below = {row: sheet.over(row, sample) for row in range(position + 1, sample[0])}
    units = _best_units({row: cells for row, cells in below.items() if cells.filled}, names)
    heading = _heading({position: names, **below}, position, units)
    return replace(heading, end=sample[0])


def is_units_row(row: Row, expected: bool = False) -> bool:
    """Half of it looks like units, or some where they are ``expected``. Its only number is the unit 1."""
    if any(row[column] != "1" for column in row.values) or not row.text or _surely_names(row):
        return False
    units = _units_in(row)
    return 2 * len(units) >= len(row.filled) or (expected and bool(units)) or any(map(_NO_NAME.search, units))


def _units_in(row: Row) -> list[str]:
    cells = [tidy(row[column]).lstrip("# ") for column in row.filled]
    if not _STATISTICS.isdisjoint(map(str.casefold, cells)):
        cells = [cell for cell in cells if cell != "Min"]
    return [cell for cell in cells if looks_like_unit(cell) or cell.startswith("°")]


def _own_units(row: Row) -> int:
    """How many cells hold a name and a unit."""
    return sum(looks_like_unit(split_header(cell)[1]) for cell in _headers(row) if not looks_like_unit(cell))


def _surely_names(row: Row) -> bool:
    """A row with name and unit in one cell, or with the name of time and nothing that is plainly a unit."""
    cells = [cell for cell in _headers(row) if cell and not looks_like_unit(cell)]
    return bool(_own_units(row) or (time_matches(cells) and not any(map(_NO_NAME.search, _units_in(row)))))


def _lowest_names(rows: Rows, block: Sequence[Row]) -> int | None:
    """The nearest row that spans the columns of ``block``, unless it is a comment right below another."""
    naming = (row for row in reversed(rows) if _names_columns(rows[row], block))
    lowest = next(naming, None)
    if lowest is None or not rows[lowest].is_comment:
        return lowest
    plain = next((row for row in naming if not rows[row].is_comment), lowest)
    between = (row for position, row in rows.items() if plain < position < lowest)
    is_remark = all(row.is_comment or is_units_row(row) for row in between)
    return plain if is_remark and _surely_names(rows[plain]) >= _surely_names(rows[lowest]) else lowest


def _headers(row: Row) -> list[str]:
    first, *others = [tidy(cell) for cell in row.cells] or [""]
    return [first.lstrip("#% "), *others]


def _names_columns(row: Row, block: Sequence[Row]) -> bool:
    """Whether words stand over all the values of ``block``, but perhaps a first column of row numbers."""
    if not any(map(str.isalpha, row.joined())):
        return False
    columns = _columns_of_table(row, block)
    if row.within(columns).values:
        return False
    values = Shape.of(block, columns).values
    return row.text.issuperset(values[1:] or values)


def _columns_of_table(names: Row, block: Sequence[Row]) -> range:
    """Empty columns set constants apart from a table: labels and numbers that have no headers."""
    filled = sorted({column for row in (names, *block) for column in row.filled})
    groups = [set(run) for run in runs(filled)]
    if len(groups) < 2:
        return ALL_COLUMNS
    values = {column for row in block for column in row.values}
    labels = names.text.union(*(row.text for row in block))

    def are_constants(group: set[int]) -> bool:
        is_unnamed = group is not groups[0] and bool((group & values) - names.text)
        return bool(group & labels) and (is_unnamed or not group.isdisjoint(names.values))

    kept = set[int]().union(*itertools.filterfalse(are_constants, groups))
    if len(kept) == len(filled) or len(kept & values) < 2:
        return ALL_COLUMNS
    start = min(kept) if min(kept) > filled[0] else 0
    return range(start, max(kept) + 1 if max(kept) < filled[-1] else ALL_COLUMNS.stop)


def _stacked(rows: Rows, lowest: int, block: Sequence[Row], previous: Heading | None) -> Heading:
    """Names, a row of units, and perhaps more rows of words, of which ``lowest`` spans the columns."""
    higher = list(
        itertools.takewhile(lambda at: _is_wording(rows[at]), (at for at in reversed(rows) if at < lowest))
    )
    below = list(itertools.takewhile(lambda at: _is_no_data(rows[at]), (at for at in rows if at > lowest)))
    end = max([lowest, *below]) + 1
    nearest = higher[0] if higher and _names_columns(rows[higher[0]], block) else None
    if nearest is not None and _repeats_the_time(rows[lowest], rows[nearest]):
        return replace(_heading(rows, nearest, lowest), end=end)

    higher = [] if _surely_names(rows[lowest]) else higher[: _DEEPEST_HEADING - 1]
    naming = [*(at for at in reversed(higher) if _names_columns(rows[at], block)), lowest]
    naming += [at for at in below if _names_columns(rows[at], block)]
    units = _best_units(
        {at: rows[at] for at in sorted([*higher, lowest, *below]) if at > naming[0]}, rows[naming[0]]
    )
    names = lowest if units is None else max(at for at in naming if at < units)
    if names - 1 in naming and _describes(rows[names], rows[names - 1], block, units is not None):
        names -= 1
    if units is None and nearest is not None and _are_all_units(rows[nearest]):
        units = nearest

    heading = replace(_heading(rows, names, units), end=end)
    if units is None and previous:
        return _completed(heading, rows[names], previous)
    return _with_upper_words(heading, rows, names, Shape.of(block)) if names - 1 in naming else heading


def _is_wording(row: Row) -> bool:
    return not row.values or is_units_row(row)


def _is_no_data(row: Row) -> bool:
    has_words = any(map(str.isalpha, row.joined())) and not row.is_garbled_data
    return row.is_comment or is_units_row(row) or (has_words and not row.values)


def _repeats_the_time(lower: Row, upper: Row) -> bool:
    """Whether ``lower`` is a row of units that has a word for time, and no unit, under the name of time."""
    timed = [column for column in lower.filled if time_matches([lower[column]])]
    return len(_units_in(lower)) > 1 and any(time_matches([upper[column]]) for column in timed)


def _describes(lower: Row, upper: Row, block: Sequence[Row], has_units_row: bool) -> bool:
    """Whether ``lower`` only describes the channels: ``upper`` has their units, or alone names the time."""
    if not has_units_row and _own_units(upper) > 1:
        return True
    stamped = [column for column in block[0].values if is_timestamp(block[0][column]) and lower[column]]
    return any(time_matches([upper[column]]) and not time_matches([lower[column]]) for column in stamped)


def _best_units(rows: Rows, names: Row) -> int | None:
    """The one of the ``rows`` below ``names`` that has most units."""
    expected = _surely_names(names) and not _own_units(names)
    counts = {at: len(_units_in(row)) for at, row in rows.items() if is_units_row(row, expected)}
    return max(counts, key=counts.__getitem__, default=None)


def _are_all_units(row: Row) -> bool:
    return len(_units_in(row)) == len(row.filled) > 1


def _heading(rows: Rows, names: int, units: int | None) -> Heading:
    heading = Heading(_headers(rows[names]), [names], names + 1, in_place=rows[names].in_place)
    if units is None:
        return heading
    is_clear = rows[units].in_place and (rows[names].aligned or all(rows[units].cells))
    return replace(
        heading,
        headers=_with_units(heading.headers, rows[units]),
        rows=sorted([names, units]),
        stray_units=None if is_clear else units,
    )


def _with_units(headers: Sequence[str], units: Row) -> list[str]:
    def with_unit(header: str, cell: str) -> str:
        unit = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", tidy(cell).lstrip("# "))
        stated = split_header(header)[1]
        is_needless = not header or _UNITS_LABEL.fullmatch(unit) or (stated and unit in (stated, "-"))
        return header if is_needless else label(header, unit)

    return [with_unit(header, units[column]) for column, header in enumerate(headers)]


def _completed(heading: Heading, row: Row, previous: Heading) -> Heading:
    known = dict(zip(previous.names, previous.headers, strict=True))
    if set(heading.headers) == set(known) and len(known) == len(previous.headers):
        return replace(heading, headers=[known[name] for name in heading.headers])
    if (
        is_units_row(row)
        and 3 * len(_units_in(row)) >= 2 * len(row.filled)
        and len(row.cells) == len(previous.headers)
    ):
        return replace(heading, headers=_with_units(previous.names, row))
    return heading


def _with_upper_words(heading: Heading, rows: Rows, names: int, shape: Shape) -> Heading:
    """Names may be broken over two rows. Then a name of one word leaves a gap in the lower."""
    upper = rows[names - 1]
    if rows[names][shape.anchor] or not upper[shape.anchor] or names - 1 in heading.rows:
        return heading
    pairs = itertools.zip_longest(_headers(upper), _headers(rows[names]), fillvalue="")
    headers = [tidy(" ".join(pair)) for pair in pairs]
    units = [rows[row] for row in heading.rows if row != names]
    return replace(
        heading, headers=_with_units(headers, *units) if units else headers, rows=[names - 1, *heading.rows]
    )


def _channels(rows: Rows, block: Sequence[Row], end: int) -> Heading | None:
    """A block that has a row for each property of the channels, among them their names and their units."""
    shape = Shape.of(block)
    numbers = [column for column in shape.values if column and not is_timestamp(block[0][column])]
    named = [
        at for at, row in rows.items() if _NAMES_LABEL.fullmatch(row[0]) and row.text.issuperset(numbers)
    ]
    if not (named and numbers) or shape.labelled:
        return None
    rest = {position: row for position, row in rows.items() if position > named[-1]}
    last = max(rows)
    if not any(_UNITS_LABEL.fullmatch(row[0]) for row in rest.values()):
        return None
    if any(len(row.filled) == 1 for position, row in rest.items() if position != last):
        return None  # the block is closed, and the table has a heading of its own
    heading = replace(_heading(rows, named[-1], None), end=end)
    if not time_matches(times := _headers(rows[last])[: numbers[0]]):
        return heading
    # The labels take up the columns of the times, which are named in a last row.
    return replace(heading, headers=[*times, *heading.headers[len(times) :]], rows=[named[-1], last])


def _with_labelled_units(heading: Heading, rows: Rows) -> Heading:
    """A row that is labelled as that of the units gives them to the headers that have none."""
    for position, row in reversed(rows.items()):
        if position in heading.rows or not (row.in_place and _UNITS_LABEL.fullmatch(row[0])):
            continue
        # "Units, metric" is one setting, and no row of units.
        if 2 * len(row.filled) >= len(heading.headers) and (_units_in(row) or len(row.filled) > 2):
            pairs = zip(heading.headers, _with_units(heading.headers, row), strict=True)
            headers = [old if looks_like_unit(split_header(old)[1]) else new for old, new in pairs]
            return replace(heading, headers=headers, rows=sorted([*heading.rows, position]))
    return heading


def _listed(rows: Rows, block: Sequence[Row], end: int) -> Heading | None:
    """Columns that are listed one to a line under a running number: Sig1, Sig2 or Column 1, Column 2."""
    lists: dict[str, dict[int, str]] = {}
    for position, row in rows.items():
        if (match := _LISTED.fullmatch(row.joined("\t"))) and match[3][0].isalpha():
            if int(match[2]) <= 1 and len(lists.get(match[1], "")) != 1:
                lists[match[1]] = {}
            name, _, unit = match[3].rpartition("\t")
            header = _with_units([tidy(name)], Row([unit]))[0] if name and looks_like_unit(unit) else match[3]
            lists.setdefault(match[1], {})[position] = tidy(header)
    shape = Shape.of(block)
    whole = [entries for entries in lists.values() if len(entries) == shape.width > 1]
    if not whole or shape.labelled:
        return None
    best = max(whole, key=lambda entries: sum(bool(split_header(entry)[1]) for entry in entries.values()))
    return Heading(list(best.values()), list(best), end, listed=True)
