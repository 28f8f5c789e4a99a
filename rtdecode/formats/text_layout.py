"""Work out how a text table was saved: its encoding, separator, decimal mark and header."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from rtdecode.errors import InputError
from rtdecode.formats import names

COMMENT = r'[ \t]*"?(?:#|%|//)'
EMPTY = r"(?:[ \t,;|\xa0\x1a]|\"\"(?=[,;\t])|(?<=[,;\t])\"\")*"
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", ".", "<na>", "missing")
_NUMBER = re.compile(r"['+\-−]?(\d[\d.,'’ \xa0\u202f]*(?<=[\d.])|[.,]\d+|inf(inity)?)([ed][-+−]?\d+)?|true|false", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_ROWS = 300


class Layout(NamedTuple):
    delimiter: str | None  # None is any run of spaces
    decimal: str
    header: list[str]  # empty if there is none
    first_row: int  # lines before the data
    is_text: list[bool]  # of each column
    by_row: bool  # each row is a series of its own
    notes: list[str]


def detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
            if zeros.count(0) > 0.7 * len(zeros) and not others.count(0):
                return encoding
        if re.search(rb"[\x00-\x08\x0e-\x19]", head):
            raise InputError(
                f"{path.name} is not in a format that rtdecode reads: NWB, .mat, .npy, .npz, CSV or other text, "
                "a Kilosort or Phy folder, or a live recording. Save it as one of these."
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(1 << 20)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def first_lines(path: Path, characters: int, encoding: str | None = None) -> list[str]:
    with path.open(encoding=encoding or detect_encoding(path), errors="replace") as file:
        return (file.read(characters) + file.readline(1 << 28)).lstrip("\ufeff").split("\n")


def split_fields(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [field.strip() for field in line.split(delimiter)]
    line = line if delimiter else line.strip().replace("\t", " ")
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))]


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def _is_word(field: str) -> bool:
    return not is_number(field) and field.casefold() not in MISSING


def trimmed(fields: list[str]) -> list[str]:
    """Without the empty fields with which spreadsheets pad a row."""
    return fields[: max((index + 1 for index, field in enumerate(fields) if field), default=0)]


def detect_layout(path: Path, lines: list[str]) -> Layout:
    skipped = re.compile(rf"{COMMENT}(?!N/A)|{EMPTY}$|\"?sep=.\"?\W*$")
    kept = [index for index, line in enumerate(lines) if not skipped.match(line)]
    sample = kept[:_SAMPLE_ROWS]
    body = [lines[index] for index in sample if re.search(r"\d", lines[index])]
    if not body:
        raise InputError(f"{path.name} holds no rows of numbers. Check that it is the right file and was saved whole.")
    delimiter = _delimiter([line[:2000] for line in body[len(body) // 3 :]])
    rows = {index: split_fields(lines[index], delimiter) for index in sample}
    is_text = _text_columns([row for row in rows.values() if any(map(is_number, row))])
    first_row = _first_row(rows, is_text)
    if first_row is None:
        raise InputError(
            f"{path.name} holds no column of plain numbers; one line reads {body[-1][:80]!r}. "
            "Save times as numbers, separated by commas, semicolons, tabs or spaces."
        )
    data = [row for index, row in rows.items() if index >= first_row]
    text = "\n".join(lines[index] for index in kept if index >= first_row)
    widths = Counter(len(trimmed(row)) for row in data)
    usual, rows_of_it = Counter(map(len, data)).most_common(1)[0]
    # A few longer rows are damaged, and are reported when they are parsed.
    widest = usual if rows_of_it > 0.9 * len(data) else max(map(len, data))
    width = min(max(widths), widest)
    header = _header(lines[:first_row], delimiter, width, widest)
    notes = []
    if not header and delimiter == "," and _has_decimal_commas(path, text, bool(_header(lines[:first_row], ";", 1, 1))):
        delimiter, width, is_text, header = ";", 1, [False], _header(lines[:first_row], ";", 1, 1)
        notes.append(f"{path.name} is read as one column with decimal commas.")
    ragged = width > 4 and max(widths.values()) < 0.8 * len(data)
    by_row = not header and not any(is_text[1:]) and (ragged or width > max(len(kept), 4))
    width = max(width, len(header))
    is_text = (is_text + [False] * width)[:width]
    return Layout(delimiter, _decimal(path, text, delimiter), header, first_row, is_text, by_row, notes)


def _delimiter(lines: list[str]) -> str | None:
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for mark in ";|\t":
        if sum(bool(re.search(rf"(?<!,)[{mark}]", line.rstrip("\t") or line)) for line in bare) > 0.5 * len(bare):
            return mark

    def numbers(delimiter: str | None) -> float:
        fields = [field for line in bare for field in split_fields(line, delimiter) if field]
        return sum(is_number(field) and " " not in field for field in fields) / max(len(fields), 1)

    if any("\t" in line for line in bare) and not any(re.search(r",\t|\d +\d", line) for line in bare):
        return "\t" if numbers("\t") >= numbers(",") else ","
    if any(";" in line for line in bare) and numbers(";") >= max(numbers(","), numbers(None)):
        return ";"
    return "," if any("," in line for line in bare) and numbers(",") >= numbers(None) else None


def _text_columns(rows: list[list[str]]) -> list[bool]:
    rows = rows[len(rows) // 3 :] or [[]]
    balance = [0] * max(map(len, rows))
    for row in rows:
        for column, field in enumerate(row):
            balance[column] += _is_word(field) - is_number(field)
    return [words > 0 for words in balance]


def _first_row(rows: dict[int, list[str]], is_text: list[bool]) -> int | None:
    """The first line that is data, not a title, a setting or a header."""
    full = Counter(len(trimmed(row)) for row in rows.values()).most_common(1)[0][0]
    below_names = False
    for index, row in rows.items():
        fields = [field for field, text in zip(row, is_text, strict=False) if not text]
        has_numbers, has_words = any(map(is_number, fields)), any(map(_is_word, fields))
        # pandas heads unnamed columns with their positions
        positions = row[row[0] == "" :] == list(map(str, range(len(row) - (row[0] == ""))))
        if positions and not below_names and (row[0] == "" or (len(row) > 2 and _has_fractions(rows))):
            below_names = True
        elif (has_numbers and not has_words) or (below_names and any(fields) and not has_words):
            return index
        elif has_numbers and len(row) >= full and (below_names or any(re.search(r"\d[.,]\d+$", f) for f in fields)):
            if below_names or not _is_word(row[0]):
                return index  # a damaged first row, which must not pass for a header
        else:
            below_names = len(trimmed(row)) >= full and any(names.means(field, "plain time") for field in row)
    return None


def _has_fractions(rows: dict[int, list[str]]) -> bool:
    return all("." in field for row in list(rows.values())[1:5] for field in row)


def _header_fields(line: str, delimiter: str | None, width: int) -> list[str]:
    if delimiter is not None:
        return trimmed(split_fields(line, delimiter))
    if width == 1:
        return [line.strip().strip('"')]
    joined = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
    options = (split_fields(line, None), joined, re.split(r"\s{2,}|\t", line.strip()))
    return next((fields for fields in options if len(fields) == width), options[0])


def _header(above: list[str], delimiter: str | None, width: int, padded_width: int) -> list[str]:
    """The names in the lines above the data, with the units of a second line in brackets."""
    plain, commented = [], []
    for line in above:
        if re.fullmatch(rf"{EMPTY}|[-=_+|\s]+|\"?sep=.\W*", line):
            continue
        if comment := re.match(rf"{COMMENT}+\s*", line):
            fields = _header_fields(line[comment.end() :], delimiter, width)
            known = any(names.means(field, "time", "spikes", "unit id", "stimulus") for field in fields)
            if known and len(fields) == width and not re.search("[:=]", line):
                commented = fields
        else:
            plain.append(_header_fields(line, delimiter, width))
    if not plain:
        return commented
    last = plain[-1]
    if len(plain) > 1 and len(plain[-2]) == width >= len(last):
        pairs = list(zip(plain[-2], last + [""] * width, strict=False))
        if any(names.means(name, "time") and names.time_unit(unit) and len(unit.split()) == 1 for name, unit in pairs):
            return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    if width <= len(last) <= padded_width:
        return last
    if len(last) == width - 1 and any(names.means(field, "plain time", "spikes") for field in last):
        # R leaves out the name of its column of row numbers
        return ["", *last] if any('"' in line for line in above[-1:]) else [*last, ""]
    return commented


def _has_decimal_commas(path: Path, text: str, has_one_name: bool) -> bool:
    """Whether lines such as ``12,5`` are one number each rather than two."""
    lines = text.split()
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in lines):
        return False
    fractions = [line.partition(",")[2] for line in lines]
    if re.search(r",0\d|^-0,|[eE]", text, re.M) or fractions.count("") > 1 or "" in fractions[:-1]:
        return True
    if has_one_name or set(fractions) == set("0123456789"):
        raise InputError(
            f"In {path.name}, {lines[0]!r} could be two columns or one number with a decimal comma. "
            "Put a name above each column, such as time,unit, or save it with decimal points."
        )
    return False


def _decimal(path: Path, text: str, delimiter: str | None) -> str:
    if delimiter == ",":
        text = "\n".join(re.findall(r'"([^"\n]*)"', text))
    numbers = (
        re.findall(r"(?<![^\s;|\"])[-+−]?([\d.]*,[\d.,]*\d)(?:[eE][-+]?\d+)?(?![^\s;|\"])", text) if "," in text else []
    )
    if not numbers:
        return "," if delimiter == ";" and not re.search(r"\d\.\d", text) else "."
    if not all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", number) for number in numbers):
        return ","
    if any("." in number or number.count(",") > 1 for number in numbers) or re.search(r"\d\.\d", text):
        return "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"In {path.name}, the comma in {numbers[0]!r} could mark decimals or thousands. "
        "Save the numbers with decimal points and without thousands separators."
    )
