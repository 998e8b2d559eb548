"""One table, written in a random combination of layouts, is read back or refused.

It is never reversed, and never loses its dates.
"""

import csv
import gzip
import io

import numpy as np
import pandas as pd
from babel.dates import format_date
from hypothesis import event, given, settings
from hypothesis import strategies as st

from tests.data.reading import read
from tests.data.test_files import workbook
from tests.data.test_foreign_files import FORTNIGHTS, LANGUAGES, READ, REFUSED
from tests.data.test_layouts import MONTHS, SPELLINGS, zipped
from volsim import InputError

NAMES = ["alpha", "Beta Co 2030 - A", "C3"]
TITLES = [[], [["Made-up prices"], []], [["Source", "nowhere"], ["Version", "2"], []]]


def wide(labels, values, names, corner):
    return [[corner, *names]], [[x, *row] for x, row in zip(labels, values, strict=True)]


def with_codes(labels, values, names, corner):
    top, body = wide(labels, values, names, corner)
    return [*top, ["Transform:", *["5"] * len(names)]], body


def two_rows(labels, values, names, corner):
    top, body = wide(labels, values, names, corner)
    return [["Price", *["Close"] * len(names)], *top], body


def long(labels, values, names, corner):
    body = [
        [x, name, row[j]]
        for j, name in enumerate(names)
        for x, row in zip(labels, values, strict=True)
    ]
    return [[corner, "ticker", "close"]], body


def long_by_date(labels, values, names, corner):
    body = [
        [name, x, y]
        for x, row in zip(labels, values, strict=True)
        for name, y in zip(names, row, strict=True)
    ]
    return [["ticker", corner, "close"]], body


def across(labels, values, names, corner):
    rows = zip(names, zip(*values, strict=True), strict=True)
    return [["name", "unit", *labels]], [[name, "index", *row] for name, row in rows]


LAYOUTS = [wide, with_codes, two_rows, long, long_by_date, across]
IN_WORDS = st.builds(
    lambda language, form: (
        FORTNIGHTS if "d" in form else MONTHS,
        lambda day: format_date(day, form, language),
    ),
    st.sampled_from(LANGUAGES.split()),
    st.sampled_from(["MMM d y", "d MMMM y", "LLL ''yy", "LLLL y", "MMM d, y", "dd-MMM-yy"]),
)
KNOWN = [*SPELLINGS.values(), *(x for name, x in READ.items() if "the year" not in name)]
UNKNOWN = [(MONTHS, dict(zip(MONTHS, REFUSED[x], strict=True)).get) for x in ("an era", "seasons")]
PACKINGS = [lambda x: x, gzip.compress, lambda x: zipped(data=x)]


@settings(max_examples=1000)
@given(
    st.sampled_from(KNOWN) | IN_WORDS | st.sampled_from(KNOWN + UNKNOWN * 5),
    st.sampled_from(LAYOUTS),
    st.sampled_from(["date", "", "when", "Дата торгов"]),
    st.sampled_from(TITLES),
    st.sampled_from(["nothing", "footer", "same table", "annual table", "page break", "footnotes"]),
    st.sampled_from([",", ";", "\t", "workbook"]),
    st.sampled_from(PACKINGS),
    st.tuples(st.integers(2, 3), st.integers(26, 36), st.integers(0, 99)),
    st.sampled_from(["oldest first", "newest first", "two downloads"]),
)
def test_the_same_series_or_a_refusal(
    tmp_path_factory, form, layout, corner, titles, below, separator, pack, numbers, order
):
    (dates, spelt), (count, n, seed) = form, numbers
    values = np.random.default_rng(seed).normal(50, 20, (n, count)).round(2)
    expected = pd.DataFrame(values, dates[:n], NAMES[:count])

    def written(labels, values):
        texts = [
            [str(x).replace(".", "," if separator == ";" else ".") for x in row] for row in values
        ]
        pairs = list(zip(map(str, labels), texts, strict=True))
        pairs = {"oldest first": pairs, "newest first": pairs[::-1]}.get(
            order, pairs[15:] + pairs[:15]
        )
        return layout(*zip(*pairs, strict=True), NAMES[:count], corner)

    top, body = written(map(spelt, expected.index), values)
    second = {
        "same table": written(map(spelt, expected.index), values + 1),
        "annual table": written(range(1980, 1990), values[:10]),
    }
    if below in ("page break", "footnotes") and layout is not across:
        notes = [[], ["* At midday, or later"], []] if below == "footnotes" else []
        body = [*body[:11], *notes, *top[-1 if layout is two_rows else 0 :][:1], *body[11:]]
    rows = titles + top + body + [[], ["All rights reserved"]] * (below == "footer")
    if below in second:
        rows += [[], ["Another table"], *second[below][0], *second[below][1]]
    csv.writer(lines := io.StringIO(), delimiter=separator[0]).writerows(rows)
    try:
        _, found = read(
            tmp_path_factory.getbasetemp(),
            pack(workbook(rows) if separator == "workbook" else lines.getvalue().encode()),
        )
    except InputError as error:
        event(f"refused: {str(error).partition('data')[2][:40]}")
        return
    assert [each.name.removeprefix("Close ") for each in found] == list(expected)
    for each in (each for each in found if each.series):
        event("read")
        assert each.series.y.tolist() == expected[each.name.removeprefix("Close ")].tolist()
        assert each.series.dates is not None
        assert list(each.series.dates) == list(expected.index)
