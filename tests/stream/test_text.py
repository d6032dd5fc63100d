import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream import InputError
from stream.config.rig import Rig, validate
from stream.config.text import read_numbers, read_yaml

TABLES = st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=5)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    TABLES,
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (", ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], ["Caméra coefficients", ""]]),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, table, marks, line_end, encoding, title):
    lines = [marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in table]
    (tmp_path / "t.csv").write_bytes(line_end.join([*title, *lines, "", ""]).encode(encoding))
    np.testing.assert_array_equal(read_numbers(tmp_path / "t.csv"), table)


def test_a_word_among_numbers_is_named_with_its_line(tmp_path):
    (tmp_path / "t.csv").write_text("1,2\n3,four\n")
    with pytest.raises(InputError, match="line 2: 'four'"):
        read_numbers(tmp_path / "t.csv")


def test_yaml_keeps_serial_numbers_and_times_as_written(tmp_path):
    (tmp_path / "r.yaml").write_text("serial: 0123\nsunset: 19:30\ncount: 12\n")
    assert read_yaml(tmp_path / "r.yaml") == {"serial": "0123", "sunset": "19:30", "count": 12}


@pytest.mark.parametrize(("text", "cause"), [("a: 1\na: 2", "line 2: 'a' is given twice"), ("a:\n\tb: 1", "line 2")])
def test_bad_yaml_is_named_with_its_line(tmp_path, text, cause):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_yaml(tmp_path / "r.yaml")


def test_a_legacy_code_page_is_not_guessed_in_silence_and_spares_the_other_lines(tmp_path, capsys):
    (tmp_path / "rig.yaml").write_bytes("site: Höhle\n".encode() + "observer: Éva\n".encode("cp1252"))
    assert read_yaml(tmp_path / "rig.yaml") == {"site": "Höhle", "observer": "Éva"}
    assert "line 2: is not UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: " + "[" * 2000 + "]" * 2000, "nested more than 50"),
        ("".join(f"{' ' * n}a:\n" for n in range(200)), "nested more than 50"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "200,000 values"),
        ("a: " + "1" * (2 << 20), "may have 1 MB"),
        ('a: "C:\\Users"', "single quotes"),
        ("a: b: c", "quotes around"),
    ],
    ids=range(6),
)
def test_yaml_beyond_its_limits_is_refused_with_the_true_cause(tmp_path, text, cause):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        read_yaml(tmp_path / "r.yaml")
    assert "tabs" not in str(refusal.value)


def test_an_endless_line_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("1,2\n" + "1," * (7 << 20))
    with pytest.raises(InputError, match="line of over 8 MB"):
        read_numbers(tmp_path / "t.csv")


def test_a_rigs_notes_stay_as_they_were_written(tmp_path):
    meta = "meta:\n  date: 2026-06-12\n  rain: no\n  site:\n  wind: 1.50\n  2026: [Ann, Bo]\n"
    (tmp_path / "r.yaml").write_text(f"cameras: [{{name: a, file: a.mp4}}]\n{meta}")
    written = {"date": "2026-06-12", "rain": "no", "site": "", "wind": "1.50", "2026": "Ann, Bo"}
    assert validate(Rig, read_yaml(tmp_path / "r.yaml"), "r.yaml").meta == written
