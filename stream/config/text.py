"""Text files as people save them: any encoding, line end, separator or decimal mark."""

import codecs
import csv
import itertools
import math
import re
from pathlib import Path
from typing import Any

import yaml

from stream.errors import InputError, plain, warn

MAX_TEXT_BYTES = 256 << 20
MAX_LINE_BYTES = 8 << 20  # The widest tables of points have lines of about a megabyte.
MAX_SETTINGS_BYTES = 1 << 20  # of a rig, species or calibration, which are a few kilobytes
MAX_YAML_DEPTH, MAX_YAML_VALUES = 50, 200_000  # levels of nesting, and values once every alias is written out
# What a spreadsheet writes for a formula without a value, in English, German, French, Spanish and Dutch
FORMULA_ERRORS = {"#n/a", "#num!", "#value!", "#div/0!", "#ref!", "#name?", "#null!", "#spill!", "#calc!", "#error!"}
FORMULA_ERRORS |= {"#nv", "#wert!", "#zahl!", "#bezug!", "#valeur!", "#nombre!", "#¡valor!", "#¡div/0!", "#n/d", "#n/b"}
MISSING = {"", "-", "nan", "-nan", "nan(ind)", "-nan(ind)", "na", "n/a", "<na>", "null", "none", *FORMULA_ERRORS}
YAML_REMEDIES = {  # by a sign in the parser's complaint
    "'\\t'": "indent with spaces, not tabs",
    "escape": "write a Windows path in single quotes, or with /",
    "mapping values": "check the indentation, and put quotes around a value that holds ': '",
    "block": "check the indentation",
    "twice": "keep one of them",
    "end of stream": "close the quotes or brackets",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def natural_key(path: Path) -> tuple[list[int | str], str]:
    """frame2 comes before frame10."""
    name = path.as_posix()
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+)", name))], name


def file_name(name: str) -> str:
    """A name as a part of a file's, with whatever Windows or a FAT disk would refuse written as in a web address."""
    refused = r'[<>:"|?*%]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).'
    return re.sub(refused, lambda found: f"%{ord(found[0]):02X}", name, flags=re.IGNORECASE)


def _decode_legacy(data: bytes, path: Path) -> str:
    """No file says which code page it has, so the user is shown how the first doubtful line was read."""
    lines, doubtful = [], []
    for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True), 1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="replace"))
            doubtful.append(
                f"line {number}: is not UTF-8, and was read as Windows-1252: {plain(lines[-1]).strip()[:60]!r}"
            )
    if doubtful and b"\0" not in data:
        warn(f"{path}, {doubtful[0]}; if that is wrong, save it as UTF-8")
    return "".join(lines)


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name the file in it")
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(
                f"{path}: too large, as such a file may have {most_bytes >> 20} MB; check that it is the file you meant"
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    for start in range(0, len(data) - MAX_LINE_BYTES, MAX_LINE_BYTES // 2):
        if max(data.find(end, start, start + MAX_LINE_BYTES) for end in b"\r\n") < 0:
            raise InputError(
                f"{path}: has a line of over {MAX_LINE_BYTES >> 20} MB; check that it is the file you meant"
            )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(data, path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; export it as CSV or plain text")
    return re.sub("\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")


class _LimitError(Exception):
    pass


class _Loader(yaml.SafeLoader):
    def fetch_more_tokens(self) -> None:
        if self.flow_level + len(self.indents) > MAX_YAML_DEPTH:
            raise _LimitError(f"is nested more than {MAX_YAML_DEPTH} levels deep")
        super().fetch_more_tokens()

    def construct_document(self, node: yaml.Node) -> Any:
        waiting, values = [node], 0
        while waiting:
            if (values := values + 1) + len(waiting) > MAX_YAML_VALUES:
                raise _LimitError(f"holds more than {MAX_YAML_VALUES:,} values")
            own = waiting.pop()
            if isinstance(own, yaml.CollectionNode):
                waiting += itertools.chain(*own.value) if isinstance(own, yaml.MappingNode) else own.value
        for key, section in node.value if isinstance(node, yaml.MappingNode) else ():
            if key.value == "meta" and isinstance(section, yaml.MappingNode):  # Notes stay as they were written.
                for part in itertools.chain(*section.value):
                    if isinstance(part, yaml.ScalarNode) and not part.tag.endswith("merge"):
                        part.tag = "tag:yaml.org,2002:str"
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """YAML would keep the last of two equal keys, in silence."""
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _plain_integer(loader: yaml.SafeLoader, node: Any) -> int | str:
    """YAML 1.1 reads the serial number 0123 as octal and the time 19:30 as 1170; both stay as written."""
    return node.value if re.fullmatch(r"0\d+|.*:.*", node.value) else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _plain_integer)


def parse_yaml(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except _LimitError as error:
        raise InputError(f"{origin}: {error}; check that it is the file you meant") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "not YAML"
        where = f"{origin}, line {mark.line + 1}" if mark else origin
        remedy = next((remedy for sign, remedy in YAML_REMEDIES.items() if sign in problem), "correct the YAML")
        raise InputError(f"{where}: {problem}; {remedy}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(
        "\n".join(line.rstrip(" \t") for line in read_text(path, MAX_SETTINGS_BYTES).split("\n")), str(path)
    )
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of 'name: value'; start from an example in configs/")
    return content


def _separator(lines: list[str]) -> str | None:
    """Judged by the last line, as the first may be a title. None stands for runs of spaces."""
    last = re.sub(r'"[^"]*"', '""', lines[-1]).strip(" ")
    if found := next((mark for mark in ";\t|" if mark in last.rstrip("\t") or last.count(mark) > 1), None):
        return found
    words = last.split()
    spaced = len(words) > 1 and all(re.fullmatch(r"[^,\"]+(,\d[\deE+-]*)?", word) for word in words)
    return None if spaced else ","


class Table:
    """The one reader of tables. `rows` holds the trimmed cells of each line that has any, by line number."""

    def __init__(self, path: Path) -> None:
        self.path, numbered = path, enumerate(read_text(path).split("\n"), 1)
        errors = "|".join(map(re.escape, FORMULA_ERRORS))
        # Comments, Excel's note of the separator, and rules of dashes. A cell such as #DIV/0! starts no comment.
        cell = rf'(?:{errors}|#[^\s,;]+[!?]|#{{3,}})"?(?:[,;\t|]| +[-+#\dn])'
        skipped = re.compile(rf'"?((?!{cell}|(?:{errors})"?$)#|sep=.$)|(?=.*(--|==))[-=+:|,;"\s]+$', re.IGNORECASE)
        lines = {n: line for n, line in numbered if not skipped.match(line.strip())}
        filled = [line for line in lines.values() if line.strip(' \t,;|"')]
        if not filled:
            raise InputError(f"{path}: the file is empty; check that it is the file you meant")
        self._separator = _separator(filled)
        self.rows: dict[int, list[str]] = {}
        self.blank: list[int] = []  # lines of separators and no values
        for number, line in lines.items():
            try:
                cells = next(csv.reader([line], delimiter=self._separator or " ", skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}; save the file as CSV again") from None
            cells = [cell.strip() for cell in (cells if self._separator else line.split())]
            if any(cells):
                self.rows[number] = cells
            elif len(cells) > 1:
                self.blank.append(number)

    def parse(self, cell: str) -> float | None:
        """NaN for a gap, and None for text. Where commas part the cells, one within a cell was quoted."""
        cell = cell.replace("\u2212", "-")
        if cell.lower() in MISSING:
            return math.nan
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) and self._separator == ",":
            return None  # a thousand or a unit
        if "," in cell and "." in cell:
            cell = cell.replace(min(",.", key=cell.index), "")
        try:
            value = float(re.sub(r"(?<=\d)[ '\u202f](?=\d{3})", "", cell).replace(",", "."))
        except ValueError:
            return None
        return None if "_" in cell or math.isinf(value) else value

    def numbers(self, line: int, cells: list[str]) -> list[float]:
        values = [self.parse(cell) for cell in cells]
        if None in values:
            raise InputError(
                f"{self.path}, line {line}: '{cells[values.index(None)][:40]}' is not a number; correct it"
            )
        return [value for value in values if value is not None]

    def padded(self, line: int, width: int) -> list[str]:
        """A row's cells. Spreadsheets leave out empty ones at its end, or add some."""
        cells = self.rows.get(line, [])
        if any(cells[width:]):
            raise InputError(f"{self.path}, line {line}: has more cells than the header has columns; correct it")
        return cells[:width] + [""] * (width - len(cells))


def read_numbers(path: Path) -> list[list[float]]:
    """The rows of a table of numbers, without titles, headers, comments and empty rows. Gaps are NaN."""
    table, rows = Table(path), list[list[float]]()
    for line, cells in table.rows.items():
        while not cells[-1]:
            cells.pop()
        if rows or 2 * sum(table.parse(cell) is None for cell in cells) < len(cells):
            rows.append(table.numbers(line, cells))
    if not rows:
        raise InputError(f"{path}: holds no row of numbers; check that it is the file you meant")
    return rows
