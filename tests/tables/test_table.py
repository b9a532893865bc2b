"""Each form of a table gives the clean file's result, or a message that names the cause."""

import bz2
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bscc_models import InputError, read_table

CLEAN = "id,größe,mass,site\na1,1.5,1200,x\na2,-2.25,3400,y\na3,0.75,56000,x\na4,4.5,780,y\n"
LINES = CLEAN.splitlines()
VALUES = [[1.5, 1200], [-2.25, 3400], [0.75, 56000], [4.5, 780]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return write_and_read


def assert_clean(table):
    X = table.features()
    assert X.to_numpy().tolist() == VALUES
    assert list(X.index) == ["a1", "a2", "a3", "a4"]
    assert list(X.columns) == [table.resolve("größe"), table.resolve("mass")]


def joined(lines):
    return "\n".join(lines) + "\n"


FORMS = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "bare cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "pipes": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": joined('"' + s.replace(";", '","') + '"' for s in GERMAN.split()),
    "thousands with commas": CLEAN.replace("1200", '"1,200"').replace("56000", '"56,000"'),
    "thousands with points": GERMAN.replace("1200", "1.200").replace("56000", "56.000"),
    "thousands with spaces": GERMAN.replace("56000", "56\u00a0000"),
    "true minus": CLEAN.replace("-", "\u2212"),
    "accountant's minus": CLEAN.replace("-2.25", "(2.25)"),
    "currency": CLEAN.replace("00,", "00 €,"),
    "title": "Field survey\n\n" + CLEAN,
    "title with commas": "Survey, spring, 2024\n" + CLEAN,
    "padded title": "Survey,,,\nExported:,2024,,\n,,,\n" + CLEAN,
    "comments": '# one, two, three, four\n# a 5" disk\n' + CLEAN.replace("a3", "# late\na3"),
    "commented header": "# " + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\na3", "\n\n  \n,,,\na3") + ",,,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": joined([LINES[0], *(s + "," for s in LINES[1:])]),
    "trailing separator in the header": CLEAN.replace("site", "site,"),
    "empty first column": joined("," + line for line in LINES),
    "padded and cased names": CLEAN.replace("mass", " MASS ").replace(",", " , "),
    "R's unnamed cell": CLEAN.replace("id", '""'),
    "R's missing cell": CLEAN.replace("id,", ""),
    "pandas' index": joined(f"{k - 1 if k else ''},{s}" for k, s in enumerate(LINES)),
    "a row of units": joined([LINES[0], ",mm,kg,", *LINES[1:]]),
    "repeated header": joined([*LINES[:3], LINES[0], *LINES[3:]]),
    "totals and a footnote": CLEAN + "Total,4.5,61380,\n\nSource: the survey\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".csv.gz", ".zip"])
@pytest.mark.parametrize("indexed", [False, True])
def test_files_that_pandas_writes(tmp_path, suffix, indexed):
    frame = pd.DataFrame([line.split(",") for line in LINES[1:]], columns=LINES[0].split(","))
    frame[["größe", "mass"]] = VALUES
    frame, path = frame.set_index("id") if indexed else frame, tmp_path / f"t{suffix}"
    {".xlsx": frame.to_excel, ".parquet": frame.to_parquet}.get(suffix, frame.to_csv)(path)
    assert_clean(read_table(path))


def test_numpy_files(tmp_path):
    np.save(tmp_path / "t.npy", VALUES)
    np.savetxt(tmp_path / "t.txt", VALUES, header="a b")
    assert read_table(tmp_path / "t.npy").features().to_numpy().tolist() == VALUES
    assert read_table(tmp_path / "t.txt").numeric("ab").to_numpy().tolist() == VALUES
    np.save(tmp_path / "t.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot be read safely"):
        read_table(tmp_path / "t.npy")


def test_arff_classes_are_no_features_even_as_digits(read):
    text = "% c\n@relation r\n@attribute 'a b' real\n@ATTRIBUTE k {1,2}\n@data\n1.5,1\n?,2\n3,2\n"
    X = read(text, "t.arff").features(allow_missing=True)
    np.testing.assert_array_equal(X["a b"], [1.5, np.nan, 3])
    assert X.shape == (3, 1)


def test_workbooks_keep_padded_ids_and_ask_between_sheets(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("second")):
        for row in (["code", "x"], [1001, 0.5], [1003, 1.5]):
            sheet.append(row)
            sheet.cell(sheet.max_row, 1).number_format = "00000"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read_table(tmp_path / "t.xlsx")
    assert list(read_table(tmp_path / "t.xlsx", sheet="second").ids) == ["01001", "01003"]


def test_genes_in_rows(read):
    text = "gene,about,a1,a2,a3,a4\ngröße,long,1.5,-2.25,0.75,4.5\nmass,big,1200,3400,56000,780\n"
    assert_clean(read(text, transpose=True))


@pytest.mark.parametrize(
    ("text", "names", "n_rows"),
    [
        ("1.5,2.5\n3.5,4.5\n5,6\n", ["x0", "x1"], 3),
        ("ann,1.5,2.5\nbo,3.5,4.5\ncy,5,6\n", ["x1", "x2"], 3),
        ("NA,2.5\n3.5,4.5\n5,6\n", ["x0", "x1"], 3),
        ("1,2,3\n2,2,1\n3,1,3\n1,3,2\n", ["x0", "x1", "x2"], 4),
        (",0,1\n0,1.5,2\n1,2.5,7\n", ["0", "1"], 2),
        ("0,1,2\n.5,.1,.3\n1.5,2.2,.7\n.2,.4,.9\n", ["0", "1", "2"], 3),
        ("state,2006,2007\na,1.5,2\nb,2.5,3\nc,1,4\n", ["2006", "2007"], 3),
        ("y,900,902,904\n5.5,.1,.2,.1\n6,.3,.1,.2\n7,.2,.2,.4\n", ["y", "900", "902", "904"], 3),
        ("value\n1,5\n2,25\n3\n", ["value"], 3),
        ("#,x\n1,1.5\n2,2.5\n", ["x"], 2),
        ("Na\n1.5\n2.5\n", ["Na"], 2),
        ("street,x\n12 Elm,1.5\n14 Oak,2.5\n", ["x"], 2),
        ("genes,x\nA;B,1.5\nC;D,2.5\nE;F;G,3\n", ["x"], 3),
        ("site\tx\nplot 1\t5\nplot 22\t7\n", ["x"], 2),
        ("body mass\n1\n2\n", ["body mass"], 2),
        ("x\n1\n\n3\n4\n", ["x"], 4),
        ("x,y\n1.5,2\n,\n3,4\n", ["x", "y"], 3),
        ("site,x\n,kg\na,1.5\nb,2\n", ["x"], 2),
        ("x,y\n1.5,2\n", ["x", "y"], 1),
    ],
)
def test_no_row_is_lost_or_gained(read, text, names, n_rows):
    X = read(text).features(allow_missing=True)
    assert (list(X.columns), len(X)) == (names, n_rows)


@pytest.mark.parametrize(
    "ids", [["01001", "01003", "10001"], ["12345678901234567891", "12345678901234567892", "9" * 20]]
)
def test_ids_come_back_as_written(read, ids):
    table = read(joined(["county,x", *(f"{name},{k}.5" for k, name in enumerate(ids))]))
    assert list(table.features().index) == ids
    assert list(table.features().columns) == ["x"]


def test_what_is_no_feature_is_left_out_with_a_note(read):
    rows = (f"{k},{7 - k},w,14.62,,{k}e-12,{k * k}e12,{k % 2 == 0}" for k in range(1, 6))
    table = read(joined(["No,PatientID,word,same,blank,tiny,huge,flag", *rows]))
    assert list(table.features().columns) == ["tiny", "huge", "flag"]
    notes = " ".join(table.notes)
    for part in (
        "by 'No'",
        "ids: 'PatientID'",
        "text: 'word'",
        "constant: 'same'",
        "empty: 'blank'",
    ):
        assert part in notes


def test_words_that_end_in_id_are_features(read):
    assert list(read("acid,lipid\n3,10\n9,40\n4,20\n").features().columns) == ["acid", "lipid"]


@pytest.mark.parametrize("word", ["", "NA", "NaN", "#N/A", "n/a", "NULL", "?"])
def test_missing_cells_are_kept_or_refused_by_name(read, word):
    table = read(f"x,y\n1.5,2\n{word},3\n2.5,4\n")
    np.testing.assert_array_equal(table.features(allow_missing=True)["x"], [1.5, np.nan, 2.5])
    with pytest.raises(InputError, match=r"row 2 \(line 3\), column 'x'"):
        table.features()


def test_ignored_columns_are_not_read(read):
    table = read("x,y,Z z\n1,2,3\n2,oops,4\n5,4,bad\n", ignore=("Y,z_z",))
    assert list(table.features().columns) == ["x"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3400", "34OO"), r"'mass' has '34OO' in row 2 \(line 3, id 'a2'\)"),
        (CLEAN.replace("1200", "lots"), "'mass' has 'lots' in row 1"),
        (CLEAN.replace("3400", "#DIV/0!"), "'mass' has '#DIV/0!'"),
        (CLEAN.replace("0.75", '"0,75"'), "'0,75' in row 3.*decimal mark"),
        (CLEAN.replace("3400", "-inf"), "infinite value in row 2 .*column 'mass'"),
        (CLEAN.replace("3400", "1e999"), "infinite value"),
        (CLEAN.replace("1200", "1.2 kg").replace("780", "780 g"), "mixes the units"),
        (CLEAN.replace("3400,", ""), "Line 3 has 3 cells"),
        (CLEAN.replace("3400", "3,400"), "Line 3 has 5 cells"),
        (CLEAN[:-9], "Line 5 has 2 cells"),
        (CLEAN.replace("y\na3", '"y\na3'), "Line 3 opens a quotation"),
        ("a;b\n1.234;5\n2.500;6\n", "column 'a'.*--decimal"),
        ('a,b\n"1,234",5\n"2,500",6\n', "column 'a'.*--decimal"),
        ("1.5,oops,3\n2.5,1,4\n3.5,2,8\n", "--header or --no-header"),
        ("a,b\n1.5,2,3\n2.5,3,4\n", "2 names, but the rows have 3"),
        ("0,1,2\n5,3,4\n7,1,9\n6,6,2\n", "--header or --no-header"),
        ("0\n0.5\n1.5\n0.3\n", "--header or --no-header"),
        ("a,x\n<0.5,1\n<0.5,3\n1.2,2\n", "'a' has '<0.5'"),
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\nx,y\nx,z\n", "No column of varying numbers"),
        (CLEAN.replace("größe", "размер").encode("cp1251"), "--encoding"),
        (CLEAN.encode().replace(b"a3", b"a\xeb"), "Line 4 is not valid utf-8"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (b"PAR1 and no more", "damaged"),
        (bytes(range(256)) * 4, "not text"),
        ("<!DOCTYPE html><p>404", "web page"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_broken_and_ambiguous_files_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(content).features()


def test_options_settle_what_is_ambiguous(read):
    text = "a;b\n1.234;5\n2.500;6\n"
    assert read(text, decimal=",").column("a").tolist() == [1234, 2500]
    assert read(text, decimal=".").column("a").tolist() == [1.234, 2.5]
    assert read("размер\n1\n".encode("cp1251"), encoding="cp1251").names == ["размер"]
    assert read("1,2\n3,4\n5,7\n", header=True).names == ["1", "2"]


def test_wrong_names_and_paths(read, tmp_path):
    with pytest.raises(InputError, match=r"no column 'mas'\. Did you mean 'mass'"):
        read(CLEAN).column("mas")
    with pytest.raises(InputError, match="no file"):
        read_table(tmp_path / "absent.csv")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(InputError, match="Unpack the one"):
        read_table(tmp_path / "two.zip")


@pytest.mark.parametrize(
    ("original", "clean", "ignore", "scale"),
    [
        ("libras/original/movement_libras.data", "data.csv", (), 1),
        ("ecoli/original/ecoli.arff", "data.csv", (), 1),
        ("olive/original/olive.csv", "data.csv", ("Region", "Area"), 100),
        ("penguins/original/penguins.csv", "data.csv", (), 1),
        ("sacramento/original/Sacramentorealestatetransactions.csv", "data.csv", (), 1),
        (
            "sacramento/original/Sacramentorealestatetransactions_Normalized.csv",
            "normalized.csv",
            (),
            1,
        ),
    ],
)
def test_public_originals_equal_their_clean_copies(public_data, original, clean, ignore, scale):
    path = public_data / original
    expected = pd.read_csv(path.parents[1] / clean).select_dtypes("number")
    X = read_table(path, ignore=ignore).features(allow_missing=True)
    np.testing.assert_allclose(X, scale * expected.to_numpy())
