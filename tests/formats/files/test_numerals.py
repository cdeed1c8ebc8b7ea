import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.formats.files.numerals import Numerals


def column(cells, other="1"):
    return "time;v;w\n" + "".join(f"{at};{cell};{other}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "other", "values"),
    [
        (["1,234", "12,5"], "1", [1.234, 12.5]),
        (["1,234", "1,235"], "1", [1.234, 1.235]),
        (["1,234", "2,345.5"], "1", [1234, 2345.5]),
        (["1.234", "2.345,5"], "1", [1234, 2345.5]),
        (["1.234", "987"], "0,5", [1234, 987]),
        (["1.234", "1.235"], "1", [1.234, 1.235]),
        (
            ["1\u00a0234,5", "1'000", "\u22122", "(3)", "4-", "\uff15"],
            "1",
            [1234.5, 1000, -2, -3, -4, 5],
        ),
        (["45%", "46 %"], "1", [45, 46]),
        (["on", "OFF"], "1", [1, 0]),
        (["1,234"] * 1500 + ["2,345.5"], "1", [1234] * 1500 + [2345.5]),
    ],
)
def test_the_file_settles_the_decimal_mark(read, cells, other, values):
    assert read(column(cells, other), columns=["v"]).values == values


@pytest.mark.parametrize("cells", [["1,234", "987"], ["1.234", "987"], ["5"] * 1500 + ["1,234"]])
def test_or_else_the_flag_does(read, cells):
    with pytest.raises(ValueError, match="--decimal"):
        read(column(cells), columns=["v"])
    assert {
        read(column(cells), columns=["v"], decimal=m).values[-2:].count(1234) for m in ".,"
    } == {0, 1}


def test_another_unit_is_not_read_as_the_usual_one():
    assert Numerals(["1 W", "2 W"]).read(["3 W", "4 kW"])[1] == [1]


@given(st.floats(-1e12, 1e12), st.sampled_from([".,", ",.", ", ", ".'"]), st.integers(0, 4))
def test_any_grouped_number(number, marks, digits):
    cell = f"{number:,.{digits}f}".translate(str.maketrans(".,", marks))
    assert Numerals([], marks[0]).read([cell])[0] == float(f"{number:.{digits}f}")
