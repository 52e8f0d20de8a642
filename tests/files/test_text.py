"""Text as people save it reads as a clean file does, or is refused with its line and cause."""

import codecs

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from factorgraph.files import FileError, read_array

TABLE = [[1.5, -2.0], [0.25, 4.0], [-3.0, 0.5]]
CLEAN = "1.5,-2\n0.25,4\n-3,0.5\n"
SEMICOLONS = "1,5;-2\n0,25;4\n-3;0,5\n"
SPACES = CLEAN.replace(",", " ")
#: Left to itself, Hypothesis tries these only when it happens on them in the source of the modules that are loaded.
SIGNATURES = [b"\x93NUMPY", b"\x93NUMPY\1\0", b"PK\3\4", b"\x89HDF", codecs.BOM_UTF16_LE, codecs.BOM_UTF32_BE]
QUICK = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(path, **options)

    return read


def labelled(*labels, text=CLEAN, delimiter=","):
    return "".join(f"{label}{delimiter}{line}\n" for label, line in zip(labels, text.splitlines(), strict=True))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "cp1252": ("débit,größe\n" + CLEAN).encode("cp1252"),
    "cp1251": ("один,два\n" + CLEAN).encode("cp1251"),
    "shift-jis": ("信号,雑音\n" + CLEAN).encode("shift-jis"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  1.5   -2\n 0.25    4\n   -3  0.5",
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons": SEMICOLONS,
    "tabs, decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces, decimal commas": SEMICOLONS.replace(";", " "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted": '"1.5","-2"\n"0.25","4"\n"-3","0.5"\n',
    "quoted decimal commas": '"1,5",-2\n"0,25",4\n-3,"0,5"\n',
    "header": "x1,x2\n" + CLEAN,
    "header over two lines": '"gain\n(dB)",phase\n' + CLEAN,
    "title and header": "Run 3; Monday, late, again\n\na,b\n" + CLEAN,
    "padded title": "Run 3,\n,\n" + CLEAN,
    "title over spaces": "Run 3 of the test\n" + SPACES,
    "dated title": "2024 results\na,b\n" + CLEAN,
    "pandas": ",0,1\n" + labelled(0, 1, 2),
    "pandas with names": ",a,b\n" + labelled(7, 3, 9),
    "pandas printed": "  0 1\n" + labelled(0, 1, 2, text=SPACES, delimiter=" "),
    "write.csv": '"","V1","V2"\n' + labelled('"1"', '"2"', '"3"'),
    "write.table": '"V1" "V2"\n' + labelled('"1"', '"2"', '"3"', text=SPACES, delimiter=" "),
    "labels": labelled("chip 1", "chip 2", "chip 3"),
    "lettered labels": labelled("h", "i", "j"),
    "dates": "day,a,b\n" + labelled("2024-01-01", "2024-01-02", "2024-01-03"),
    "comments": "# a, b\n1.5,-2 # first\n% more\n0.25,4 % second\n-3,0.5\n",
    "empty rows": "\n1.5,-2\n\n,\n0.25,4\n \n-3,0.5\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "left margin": labelled("", "", ""),
    "unicode minus": CLEAN.replace("-", "−"),
    "exponents": "1.5E+00,-2e0\n2.5D-01,+4.\n-3,.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read, form):
    table = read(FORMS[form])
    assert table.tolist() == TABLE
    assert table.dtype == np.float64


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5-1i\n3,4i\n",
        " (1+2j)  (-0.5-1j)\n (3+0j)  (0+4j)\n",
        "(1+2j),(-0.5+-1j)\n(3+0j),4J\n",
        "1 + 2i, -0.5 - 1i\n3 + 0i, 0 + 4i\n",
        "   1.0 + 2.0i  -0.5 - 1.0i\n   3.0 + 0.0i   0.0 + 4.0i\n",
        "1+2i;-0,5-i\n3;4i\n",
        "1.0 + 2.0im\t-0.5 - 1.0im\n3.0 + 0.0im\t0.0 + 4.0im\n",
        "1.0 + 2.0im -0.5 - 1.0im\n3.0 + 0.0im 0.0 + 4.0im\n",
        "1.0f0 + 2.0f0im,-5.0f-1 - 1.0f0im\n3 + 0im,0 + 4im\n",
        "# name: A\n# type: complex matrix\n# rows: 2\n# columns: 2\n (1,2) (-0.5,-1)\n (3,0) (0,4)\n",
        '"1 + 2*I","-5.*^-1 - I"\n3,"4*I"\n',
        "1. + 2.*I  -0.5 - I\n3  4*I\n",
    ],
)
def test_complex_values(read, text):
    assert read(text).tolist() == [[1 + 2j, -0.5 - 1j], [3, 4j]]


@pytest.mark.parametrize("header", ["I,Q", "y_real,y_imag", "Re(y),Im(y)", "yRe,yIm", "In-phase,Quadrature", "r,i"])
@pytest.mark.parametrize("layout", ["{}\n1,5\n7,2\n", "{}\nV,V\n1,5\n7,2\n", ",{}\n0,1,5\n1,7,2\n"])
def test_named_parts_are_one_complex_column(read, header, layout):
    assert read(layout.format(header)).tolist() == [[1 + 5j], [7 + 2j]]
    assert read(layout.format(header), complex_columns=False).tolist() == [[1, 5], [7, 2]]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("I0,Q0,I1,Q1", [0.5 + 2j, 3 + 4j]),
        ("re,im,re,im", [0.5 + 2j, 3 + 4j]),
        ("# h1_re h1_im h2_re h2_im", [0.5 + 2j, 3 + 4j]),
        ("Q_a,I_a,Q_b,I_b", [2 + 0.5j, 4 + 3j]),
        ("real 1,real 2,imag 1,imag 2", [0.5 + 3j, 2 + 4j]),
        ("i,k,m,q", [0.5, 2, 3, 4]),
        ("symbol,estimate_real,estimate_imag,llr", [0.5, 2, 3, 4]),
    ],
)
def test_several_pairs_of_parts(read, header, expected):
    assert read(f"{header}\n0.5,2,3,4\n").tolist() == [expected]


def test_parts_beside_another_column_are_refused(read):
    text = "t,I,Q\n0.1,1,2\n0.2,3,4\n"
    with pytest.raises(FileError, match=r"'t' has no partner.*--index-column.*--no-complex-columns"):
        read(text)
    assert read(text, index_column=True).tolist() == [[1 + 2j], [3 + 4j]]


def test_unnamed_parts_are_joined_when_asked(read):
    assert read(CLEAN, complex_columns=True).tolist() == [[1.5 - 2j], [0.25 + 4j], [-3 + 0.5j]]
    with pytest.raises(FileError, match="odd number of columns"):
        read("1.5,2,3\n", complex_columns=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2i\n1+i\ni\n-i\n3\n", [[2j], [1 + 1j], [1j], [-1j], [3]]),
        ("i,1+i\ni,2\n", [[1j, 1 + 1j], [1j, 2]]),
        ("1 + I\nI\n-I\n", [[1 + 1j], [1j], [-1j]]),
        ("i,r\n7,0.5\n", [[7, 0.5]]),
        ("1,-1\n-1,1\n", [[1, -1], [-1, 1]]),
        ("1,1\n-1,1\n", [[1, 1], [-1, 1]]),
        ("0,1\n1,0\n1,1\n", [[0, 1], [1, 0], [1, 1]]),
        ("0,1,1\n1,0,1\n", [[0, 1, 1], [1, 0, 1]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("a,b\n1,5\n7,2\n", [[1, 5], [7, 2]]),
        ("0\n2\n-4\n", [[0], [2], [-4]]),
        ("received signal\n0.5\n2\n", [[0.5], [2]]),
        (",0\n0,5\n1,3\n", [[5], [3]]),
        ("0.5 2\n", [[0.5, 2]]),
        ("re,im\n0.5,2\n3,-1\n", [[0.5 + 2j], [3 - 1j]]),
    ],
)
def test_small_tables_need_no_options(read, text, expected):
    assert read(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "option", "readings"),
    [
        ("1,5\n7,25\n", "decimal", {",": [[1.5], [7.25]], ".": [[1, 5], [7, 25]]}),
        ("y\n1,5\n2\n", "decimal", {",": [[1.5], [2]]}),
        ("1,234\t5\n7\t2,500\n", "decimal", {",": [[1.234, 5], [7, 2.5]]}),
        ("1.234;5\n7;2.500\n", "decimal", {".": [[1.234, 5], [7, 2.5]]}),
        ("0,1,2\n5,6,7\n", "header", {True: [[5, 6, 7]], False: [[0, 1, 2], [5, 6, 7]]}),
        ("Run 3\n0.5\n", "header", {True: [[0.5]]}),
        ("i\n2i\n", "header", {True: [[2j]], False: [[1j], [2j]]}),
        ("0\n0.5\n", "header", {True: [[0.5]], False: [[0], [0.5]]}),
        ("gain,400\n0.5,2\n3,4\n", "header", {True: [[0.5, 2], [3, 4]]}),
        ("a,b\n1,5,2,5\n", "header", {True: [[1, 5, 2, 5]]}),
        ("0,.5\n1,.25\n", "index_column", {True: [[0.5], [0.25]], False: [[0, 0.5], [1, 0.25]]}),
    ],
)
def test_an_option_settles_each_ambiguity(read, text, option, readings):
    with pytest.raises(FileError, match=rf"table\.csv, line \d: .*--{option.replace('_', '-')}"):
        read(text)
    for value, expected in readings.items():
        assert read(text, **{option: value}).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2x\n3,4\n5,6\n", "line 1: '2x' in column 2 is not a number"),
        ("x,2\n3.5,4\n5,6\n", "line 1: 'x' in column 1 is not a number"),
        ("a,b\n1.5,oops\n3,4\n", "line 2: 'oops'"),
        ("1.5 2\n3.5,4\n5.5,6\n", "line 1: '1.5 2'"),
        ("1.5\n3.5,4\n5.5,6\n", "line 1: has 1 cell where other rows have 2"),
        *[(f"{typo}\n2.5\n3\n", "line 1") for typo in ("1.5x", "O.5", "l", "1..5", "--1", "-x", "NaN", "NA", "?")],
        ("about 0.5\n2.5\n3\n", "line 1: 'about 0.5' may be a heading or a mistyped number"),
        ("1.5,2,checked\n3,4,checked\n", "line 1: 'checked' in column 3"),
        ("#N/A,2\n3.5,4\n", "line 1: '#N/A'"),
        ("1.5\n#DIV/0!\n", "line 2: '#DIV/0!'"),
        ("first,NaN,NaN\nsecond,1.5,2\nthird,3,4\n", "line 1: 'NaN'"),
        ("first,,\nsecond,1.5,2\nthird,3,4\n", "line 1: column 2 is empty"),
        ("# note\n1,5,3\n\n4,,6\n", "line 4: column 2 is empty"),
        ("1,5,3\n4,5,\n7,8,9\n", "line 2: column 3 is empty"),
        ("a,b,c\n1.5,2,\n3,4,\n", "line 2: the cell under 'c' is empty"),
        ('1.5\n""\n2\n', "line 2: the cell is empty"),
        *[(f"1.5,2\n3,{cell}\n", "line 2: .* not a finite number") for cell in ("nan", "-Inf", "1e999")],
        *[(f"1.5,2\n3,{cell}\n", "line 2: .* not a number") for cell in ("1_0", "5%", "5 %", "(5)", '"1\n2"')],
        ("1,5;2\n3.5;4\n", "line 2: '3.5' in column 1 does not have the decimal mark ','"),
        ('"1,234.5",2\n3,4\n', "line 1: .*thousands"),
        ("1 +2i\n3 -4i\n", r"line 1: '\+2i' may or may not"),
        ("1.5\ni\n2\n", "line 2: 'i' in column 1 is not a number"),
        ("(1,2)\n(3,4)\n", "line 1"),
        ("1.0e+03 *\n1.5 2 3\n4 5 6\n", "line 1"),
        ("# name: A\n# type: matrix\n1 5\n# name: y\n# type: matrix\n3 4\n", "Octave"),
        ("a,b\n", "line 1: this is not a row of numbers"),
        ("# nothing\n", "holds no numbers"),
        (b"\x1f\x8b\x08\x00abcdefgh", "neither text nor"),
    ],
)
def test_faults_name_their_place(read, text, message):
    with pytest.raises(FileError, match=rf"table\.csv.*{message}"):
        read(text)


@pytest.mark.parametrize("options", [{"decimal": ";"}, {"header": 0}, {"variable": "A"}, {"max_bytes": 5}])
def test_options_that_cannot_hold_are_refused(read, options):
    with pytest.raises(FileError, match=next(iter(options)).replace("_", "-")):
        read(CLEAN, **options)


def test_no_header_does_not_skip_words(read):
    with pytest.raises(FileError, match="line 1: 'oops' is not a number"):
        read("oops\n1.5\n", header=False)


@QUICK
@given(
    table=arrays(
        st.sampled_from([np.float64, np.complex128]),
        array_shapes(min_dims=2, max_dims=2, max_side=4),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    has_header=st.booleans(),
)
def test_round_trip(read, table, dialect, encoding, line_end, has_header):
    delimiter, decimal = dialect
    rows = [[f"é{column}" for column in range(table.shape[1])]] * has_header
    rows += [[f"{value:.17e}".replace(".", decimal) for value in row] for row in table.tolist()]
    text = line_end.join(map(delimiter.join, rows))
    needs_decimal = decimal == "," and table.shape[1] == 1
    assert read(text.encode(encoding), decimal=decimal if needs_decimal else None).tolist() == table.tolist()


@settings(QUICK, max_examples=450)
@given(
    st.binary(max_size=60)
    | st.text('0011,,;.\t \n\n-+eij"#a(', max_size=30).map(str.encode)
    | st.tuples(st.sampled_from(SIGNATURES), st.binary(max_size=60)).map(b"".join),
    st.fixed_dictionaries(
        {"decimal": st.sampled_from([None, ".", ","])},
        optional={"header": st.booleans(), "index_column": st.booleans()},
    ),
)
def test_any_bytes_give_a_table_or_a_file_error(read, content, options):
    try:
        table = read(content, **options)
    except FileError as error:
        assert len(str(error).splitlines()) == 1
        # A slip in the reader itself would be wrapped as well.
        assert error.__cause__ is None
    else:
        assert table.ndim == 2 and table.size and np.isfinite(table).all()
