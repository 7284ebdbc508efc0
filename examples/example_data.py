"""The data of the examples: a file that you pass, or else a data set that ships in a package."""

from __future__ import annotations

import codecs
import csv
import gzip
import math
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from unicodedata import category

import numpy as np
import torch
from torch import Tensor

import torchdprox as tdp

if TYPE_CHECKING:
    from torch_geometric.data import Data

MNIST_HELP = "a CSV file with the label first or last, an IDX file, or a folder of IDX files"

_IDX_IMAGES, _IDX_LABELS = b"\0\0\x08\x03", b"\0\0\x08\x01"
_BYTE_ORDER_MARKS = {  # The mark of UTF-32 starts like that of UTF-16, so it comes first.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_CODE_PAGES = [  # Leaving out the rare ones makes the guess better.
    *(f"cp{page}" for page in (*range(1250, 1258), 850, 866, 874, 932, 949)),
    *("mac_roman", "iso8859_2", "iso8859_5", "koi8_r", "euc_jp", "gb18030", "big5"),
]
_SIGNATURES = {
    b"PK\x03\x04": "a ZIP archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"%PDF-": "a PDF",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_SAMPLE = 65536
_X, _Y = "x|lon|lng|longitude|easting", "y|lat|latitude|northing"


def load_images(mnist: Path | None) -> tuple[Tensor, Tensor]:
    """Images of shape (n, 1, side, side) with pixels in [0, 1], and their labels.

    `mnist` is a CSV file with 784 pixels in each row and the label before or after them, either
    file of an IDX pair, or a folder that holds such a pair. Files may be gzipped.
    """
    if mnist is None:
        from sklearn.datasets import load_digits

        print("No --mnist file given: using scikit-learn's 8×8 digits.")
        pixels, labels = load_digits(return_X_y=True)
    else:
        is_idx = mnist.is_dir() or _read_bytes(mnist).startswith((_IDX_IMAGES, _IDX_LABELS))
        pixels, labels = _read_idx_pair(mnist) if is_idx else _read_image_table(mnist)
        if not np.isin(labels, range(10)).all() or len(np.unique(labels)) < 2:
            raise ValueError(
                f"The labels of {mnist} must be two or more of the digits 0 to 9, but start with "
                f"{np.unique(labels)[:12].tolist()}. In a table, put them first or last."
            )
    side = math.isqrt(pixels.shape[1])
    images = torch.tensor(pixels / pixels.max(), dtype=torch.float32).reshape(-1, 1, side, side)
    return images, torch.tensor(labels).long()


def split(labels: Tensor, workers: int) -> tuple[Tensor, Tensor]:
    """Row indices: equal shards sorted by label, (workers, rows), and a random fifth to test on."""
    order = torch.randperm(len(labels))
    size = len(labels) * 4 // 5 // workers * workers
    train, test = order[:size], order[size:]
    return train[torch.stack(tdp.data.split_by_label(labels[train], workers))], test


def draw(shards: Tensor, batch: int) -> Tensor:
    """A random batch of row indices from each worker's shard."""
    return shards.gather(1, torch.randint(shards.shape[1], (len(shards), batch)))


def load_graph(cora: Path | None) -> Data:
    """An undirected graph with features `x` and labels `y`.

    `cora` is an .npz file as in github.com/shchur/gnn-benchmark: the CSR arrays `adj_*` and
    `attr_*`, and `labels`.
    """
    from torch_geometric.data import Data
    from torch_geometric.datasets import KarateClub
    from torch_geometric.utils import to_undirected

    if cora is None:
        print("No --cora file given: using Zachary's karate club, with one feature per member.")
        return KarateClub()[0]
    try:
        with np.load(cora) as arrays:
            features, adjacency = (_dense(arrays, name) for name in ("attr", "adj"))
            labels = torch.tensor(arrays["labels"]).long()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{cora} must be an .npz file with the CSR arrays adj_* and attr_*, and labels. "
            "Take cora.npz from github.com/shchur/gnn-benchmark."
        ) from error
    return Data(x=features, y=labels, edge_index=to_undirected(adjacency.nonzero().T))


def load_positions(path: Path | None) -> Tensor:
    """The sensors' coordinates in metres, in the order of the file.

    A header may name the columns x and y. Otherwise each row holds an id, x and y, or x and y.
    """
    if path is None:
        print("No --positions file given: placing 24 sensors at random in a 40 m square.")
        return 40 * torch.rand(24, 2, dtype=torch.float64)
    table = _Table(path)
    name, columns = table.column("(mote|node|sensor)?id"), [table.column(_X), table.column(_Y)]
    is_named = None not in columns
    if columns == [None, None] and len(table.columns) <= 3:
        name = table.columns[0] if name is None and len(table.columns) == 3 else name
        columns = [column for column in table.columns if column != name]
    if None in columns or len(columns) != 2:
        raise ValueError(
            f"{path} has {len(table.columns)} columns, and no header that names both x and y. "
            "Add one, such as id,x,y."
        )
    positions = table.numbers(columns)
    if name is None and not is_named and len(positions) > 2 and all(np.diff(positions[:, 0]) == 1):
        raise ValueError(
            f"{path} seems to hold an id and one coordinate. If these are x and y, add the header "
            "x,y."
        )
    _check_ids(table, name, path)
    return torch.from_numpy(positions)


def _check_ids(table: _Table, column: int | None, path: Path) -> None:
    seen = set()
    for number, line in table.rows:
        fields = table.fields(line)
        if re.fullmatch(r"(grand )?totals?|sum|mean|average", fields[0].lower().rstrip(":")):
            raise ValueError(f"Line {number} of {path} is a summary, not a sensor. Delete it.")
        sensor = str(number) if column is None else fields[column]
        if sensor in seen or (_number(sensor) or 0) % 1:
            raise ValueError(
                f"Line {number} of {path} has the id {sensor!r}, which is a repeat or a fraction. "
                "List each sensor once. If the id is not first, add a header such as x,y,id."
            )
        seen.add(sensor)


def read_text(path: str | Path) -> str:
    """The text of a file, gzipped or not, with every line ending as a plain newline.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark. A legacy code page
    has to be guessed, and a warning names the guess.

    Raises:
        ValueError: If the file is missing, empty or not text.
    """
    raw = _read_bytes(Path(path))
    encoding = _unicode_encoding(raw)
    is_guess = encoding is None
    # Code pages keep ASCII's control characters, which text hardly uses.
    _require_text(path, raw, raw.decode(encoding or "ascii", "replace"))
    if encoding is None:
        encoding = _code_page(raw)
    text = raw.decode(encoding, "replace")
    if is_guess:
        warnings.warn(
            f"{path} is not Unicode, and was read as {encoding}. If that is wrong, save it as "
            "UTF-8.",
            stacklevel=2,
        )
    elif damaged := text.count("\ufffd"):
        warnings.warn(f"{path} has {damaged} damaged characters as {encoding}.", stacklevel=2)
    # Joined files hold a mark in the middle, and DOS ended files with Ctrl-Z.
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if not text.strip():
        raise ValueError(f"{path} is empty. Pass a file that holds text.")
    return text


def _read_bytes(path: Path) -> bytes:
    try:
        raw = path.read_bytes()
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"Cannot read {path}: {reason}. Check the path and the file.") from None


def _unicode_encoding(raw: bytes) -> str | None:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return encoding
    if b"\0" in raw:
        # In any script, spaces and line ends appear only under the right width and byte order.
        blanks = {}
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = raw[:_SAMPLE].decode(encoding, "replace")
            if _is_text(text) and "\ufffd" not in text[:-1] and not _is_narrow(raw, text):
                blanks[encoding] = (
                    text.count(" ") + text.count("\n"),
                    len(text.encode("ascii", "ignore")),
                )
        return max(blanks, key=blanks.__getitem__, default=None)
    if raw.isascii():
        return "iso2022_jp" if b"\x1b$B" in raw else "utf-8"
    text = raw.decode("utf-8", "replace")
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    # A code page forms few valid sequences by chance, while damaged UTF-8 has mostly those.
    return "utf-8" if 4 * (text.count("\ufffd") - raw.count("\ufffd".encode())) <= foreign else None


def _is_narrow(raw: bytes, wide: str) -> bool:
    """Whether this is text of single bytes with a stray NUL. Read in pairs, it looks Chinese."""
    narrow = raw[:_SAMPLE].replace(b"\0", b"").decode("utf-8", "replace")
    share_of_ascii = len(wide.encode("ascii", "ignore")) / max(len(wide), 1)
    is_utf8 = "\ufffd" not in narrow[:-1]
    return _is_text(narrow) and share_of_ascii < (0.5 if is_utf8 else 0.05)


def _require_text(path: str | Path, raw: bytes, text: str) -> None:
    if _is_text(text) and "\0" not in text:
        return
    fix = "Unpack it, or save it as plain UTF-8 text."
    for start, kind in _SIGNATURES.items():
        if raw.startswith(start):
            raise ValueError(f"{path} is not a text file, but {kind}. {fix}")
    if _is_text(text.replace("\0", "")) and text.strip("\0"):
        first, cause = text.index("\0"), f"it has NUL bytes ({text.count(chr(0))} in all)"
        fix = "Delete them and check for lost text, or save it again as UTF-8."
    else:
        first = next(at for at, character in enumerate(text) if _is_unprintable(character))
        cause = f"it has control characters such as {text[first]!r}"
    line = len(re.findall(r"\r*\n|\r", text[:first])) + 1
    raise ValueError(f"{path} is not a text file: {cause}, the first in line {line}. {fix}")


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # Only lines with other characters than ASCII tell code pages apart.
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())
    western = sample.decode("cp1252", "replace")
    if _is_western(western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _is_western(text: str) -> bool:
    """Whether accents are few, and sit inside words as letters. Detectors misjudge short texts."""
    words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text[:_SAMPLE])
    odd = r"\ufffd|[^\0-\x7f]{4}|[a-z][À-Þ]|[A-Za-z][¡-¬®-³µ¶¸-¿×÷ƒ†‡ˆ‰‹›‚„˜™šžŠŽŸðþ][a-z]"
    return 50 * sum(bool(re.search(odd, word)) for word in words) < len(words)


def _is_text(text: str) -> bool:
    sample = text[:_SAMPLE]
    return "\0" not in sample and 100 * sum(map(_is_unprintable, sample)) <= len(sample)


def _is_unprintable(character: str) -> bool:
    return category(character) in ("Cc", "Co", "Cn") and character not in "\t\n\v\f\r\x1a\x1b"


class _Table:
    """Rows of fields below any title, comments and header, however they are set apart.

    Attributes:
        rows: The number and text of each line of data.
        header: The name of each column, which is empty if the file gives none.
        columns: The indices of the columns, less those of an unnamed row index.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = list(enumerate(read_text(path).split("\n"), start=1))
        last = [line for _, line in lines if re.search(r"\d", _uncommented(line))][-20:]
        # Commas come last, since they may be decimal marks.
        self._delimiter = max(";\t| ,", key=lambda mark: _count_numbers(last, mark))
        widths = Counter(len(self.fields(line)) for line in last)
        self._width = max(widths, key=widths.__getitem__, default=0)
        self.header: list[str] = []
        self.rows: list[tuple[int, str]] = []
        is_below_header = False
        for number, line in lines:
            is_filled = re.search(r"[^\W_]", _uncommented(line))
            if is_filled and (self.rows or is_below_header or not self._is_heading(line)):
                self.rows.append((number, line))
            elif not self.rows and (is_filled or not self._names_x_and_y()):
                self.header = self._names(line) or self.header
                is_below_header = bool(is_filled) and self._names_x_and_y()
        if self.rows and not self._names_x_and_y() and self._numbers_its_columns():
            self.header = self.fields(self.rows.pop(0)[1])
        if not self.rows:
            raise ValueError(f"{path} has no rows of numbers. Pass a table, such as a CSV file.")
        indexed = self.header[:1] in ([""], ["Unnamed: 0"]) and self._width > 2
        self.columns = list(range(indexed, self._width))

    def fields(self, line: str) -> list[str]:
        return _split(line, self._delimiter)

    def column(self, words: str) -> int | None:
        """The first column whose name holds one of these words, as x_m and posX hold x."""
        for index, name in enumerate(self.header):
            parts = re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+\d*|\d\w*", name)
            if any(re.fullmatch(words, part.lower()) for part in parts):
                return index
        return None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        values = np.empty((len(self.rows), len(columns)))
        commas, has_points = [], False
        for row, (number, line) in zip(values, self.rows, strict=True):
            fields = self.fields(line)
            if len(fields) != self._width:
                raise ValueError(
                    f"Line {number} of {self._path} has {len(fields)} fields where others have "
                    f"{self._width}: {line[:40]!r}. Complete it, or start it with # to skip it."
                )
            fields = [fields[column] for column in columns]
            try:
                row[:] = fields
            except ValueError:
                row[:] = [_number(field) for field in fields]
                commas += [(number, field) for field in fields if "," in field]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"Line {number} of {self._path} has {fields[np.isfinite(row).argmin()]!r} in "
                    "place of a number. Write it like 1234.5, or start the line with # to skip it."
                )
            has_points = has_points or "." in "".join(fields)
        grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", field) for _, field in commas)
        if commas and (has_points or (grouped and self._delimiter != ";")):
            raise ValueError(
                f"Line {commas[0][0]} of {self._path} has {commas[0][1]!r}, whose comma may mark "
                "decimals or thousands. Write every number like 1234.5."
            )
        return values

    def _names_x_and_y(self) -> bool:
        return None not in (self.column(_X), self.column(_Y))

    def _is_heading(self, line: str) -> bool:
        fields = self.fields(line) or [""]
        numbers = sum(_number(field) is not None for field in fields)
        fewest = 2 if len(fields) == self._width else 3
        return _number(fields[0]) is None and numbers < fewest

    def _names(self, heading: str) -> list[str]:
        """A name for each column, or none if the heading is only a title or a comment."""
        names = self.fields(heading.lstrip("#% "))
        if len(names) != self._width:  # Units, or another delimiter than in the rows.
            names = re.findall(r"[^\s,;|]+", re.sub(r"\(.*?\)|\[.*?\]|^[#% ]+", "", heading))
        if len(names) == self._width - 1 >= 3:  # R gives its row index no field at all.
            names = ["", *names]
        return names if len(names) == self._width else []

    def _numbers_its_columns(self) -> bool:
        """Whether the first row is the header 0, 1, 2, … that pandas gives to unnamed columns."""
        (number, line), *others = self.rows
        first = self.fields(line)
        digits = [field for field in first if _number(field) is not None]
        starts = (0, 1) if self._width > 10 else (0,)
        counts = any(digits == [str(start + i) for i in range(len(digits))] for start in starts)
        if not counts or len(digits) < 2:
            return False
        if len(digits) < self._width or self._width > 10:
            return self._width > 10 or first[0] == ""
        rest = [self.fields(line) for _, line in others]
        repeats_id = self._width > 2 and any(_number(fields[0]) == 0 for fields in rest)
        if repeats_id or not all(field.lstrip("-").isdigit() for row in rest for field in row):
            return True
        raise ValueError(
            f"Line {number} of {self._path}, {line!r}, may be a header or a row of data. Delete "
            "it if it is a header, and otherwise put one such as id,x,y above it."
        )


def _uncommented(line: str) -> str:
    """Cut the line at a #, unless that begins a spreadsheet's error value."""
    return re.split(r"#(?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)", line, maxsplit=1)[0]


def _split(line: str, delimiter: str) -> list[str]:
    line = _uncommented(line)
    if delimiter == " ":
        line = " ".join(line.split())
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _count_numbers(lines: list[str], delimiter: str) -> int:
    return sum(_number(field) is not None for line in lines for field in _split(line, delimiter))


def _number(field: str) -> float | None:
    try:
        return float(field.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _read_image_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = _Table(path)
    if len(table.columns) != 785:
        raise ValueError(
            f"{path} has {len(table.columns)} columns. Each row must hold 784 pixels, with the "
            "label before or after them."
        )
    values = table.numbers(table.columns)
    named = table.column("labels?|class|target|digit")
    if named is None:  # The other candidate is a corner pixel, which hardly varies.
        label = min((784, 0), key=lambda i: np.unique(values[:, i], return_counts=True)[1].max())
    else:
        label = table.columns.index(named)
    return np.delete(values, label, axis=1), values[:, label]


def _read_idx_pair(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if path.is_dir():
        found = [file for file in path.rglob("*images*") if "idx3" in file.name and file.is_file()]
        if not found:
            raise ValueError(f"{path} holds no file like train-images-idx3-ubyte. Pass the file.")
        path = min(found, key=lambda file: ("train" not in file.name, file))
    name = path.name.removesuffix(".gz")
    arrays = []
    for magic, wanted in (
        (_IDX_IMAGES, name.replace("labels", "images").replace("idx1", "idx3")),
        (_IDX_LABELS, name.replace("images", "labels").replace("idx3", "idx1")),
    ):
        candidates = (path, path.with_name(wanted), path.with_name(f"{wanted}.gz"))
        contents = ((file, _read_bytes(file)) for file in candidates if file.is_file())
        file, raw = next((pair for pair in contents if pair[1].startswith(magic)), (path, None))
        if raw is None:
            raise ValueError(
                f"{path} is one of a pair of IDX files. Keep both in one folder, with names like "
                "train-images-idx3-ubyte and train-labels-idx1-ubyte."
            )
        start = 4 + 4 * magic[3]
        shape = [int.from_bytes(raw[at : at + 4], "big") for at in range(4, start, 4)]
        if len(raw) != start + math.prod(shape):
            raise ValueError(f"{file} does not hold the {shape} bytes it announces. Copy it again.")
        arrays.append(np.frombuffer(raw, np.uint8, offset=start).reshape(shape))
    images, labels = arrays
    if len(images) != len(labels) or images.shape[1] != images.shape[2]:
        raise ValueError(
            f"{path} belongs to images of shape {images.shape} and {len(labels)} labels. Pass "
            "square images with one label each."
        )
    return images.reshape(len(images), -1), labels


def _dense(arrays: np.lib.npyio.NpzFile, name: str) -> Tensor:
    matrix = np.zeros(arrays[f"{name}_shape"], dtype=np.float32)
    rows = np.repeat(np.arange(len(matrix)), np.diff(arrays[f"{name}_indptr"]))
    matrix[rows, arrays[f"{name}_indices"]] = arrays[f"{name}_data"]
    return torch.from_numpy(matrix)
