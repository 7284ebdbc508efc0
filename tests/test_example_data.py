"""The examples' readers, on files as people and their programs write them."""

import gzip
import itertools
import lzma
import struct

import numpy as np
import pytest
import torch

from examples.example_data import load_images, load_positions, read_text

TEXTS = {
    "cp1252": "“Où est le café?” demanda-t-elle à l’élève.\nGrüße aus Köln – 5 €, señor.\n",
    "cp1250": "Příliš žluťoučký kůň úpěl ďábelské ódy, a přišel večer domů.\nŘeka teče údolím.\n",
    "cp1251": "Все счастливые семьи похожи друг на друга.\nКаждая несчастлива по-своему.\n",
    "koi8_r": "Все счастливые семьи похожи друг на друга.\nКаждая несчастлива по-своему.\n",
    "cp932": "吾輩は猫である。名前はまだ無い。\nどこで生れたかとんと見当がつかぬ。\n",
    "gb18030": "学而时习之，不亦说乎？有朋自远方来，不亦乐乎？\n我们在这个城市生活了很多年。\n",
}


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="file"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_and_without_a_mark(write, encoding):
    for text in (*TEXTS.values(), "plain", "smile 🙂\n"):
        for mark, end in (("", "\n"), ("\ufeff", "\r\n"), ("", "\r")):
            assert read_text(write((mark + text.replace("\n", end)).encode(encoding))) == text


@pytest.mark.parametrize("encoding", TEXTS)
def test_a_code_page_is_guessed_aloud(write, encoding):
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert read_text(write(TEXTS[encoding].encode(encoding))) == TEXTS[encoding]


@pytest.mark.parametrize("repeats", [1, 1500])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("plain words\nand more\n", "ascii"),
        ("1,2.5,3\n2,4,5\n", "ascii"),
        (TEXTS["cp1251"], "utf-8"),
        (TEXTS["cp1252"], "cp1252"),
    ],
    ids=["words", "numbers", "utf-8", "cp1252"],
)
def test_a_stray_nul_is_located_and_never_taken_for_utf16(write, text, encoding, repeats):
    lines = (text * repeats).splitlines(keepends=True)
    for line, shift in itertools.product({0, 1, len(lines)}, ["", " "]):
        spoilt = "".join([shift, *lines[:line], "\0", *lines[line:]])
        with pytest.raises(
            ValueError, match=rf"NUL bytes \(1 in all\), the first in line {line + 1}\."
        ):
            read_text(write(spoilt.encode(encoding)))


def test_utf8_that_was_cut_short_stays_utf8(write):
    with pytest.warns(UserWarning, match="1 damaged"):
        assert read_text(write(TEXTS["cp932"].encode()[:-2]))[:-1] == TEXTS["cp932"][:-2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xff\xfe \0\n\0", "empty"),
        (bytes(100), "not a text"),
        (np.random.default_rng(0).bytes(5000), "not a text"),
        (np.arange(500, dtype=np.int32).tobytes(), "not a text"),
        (np.linspace(0, 1, 500).tobytes(), "not a text"),
        (gzip.compress(b"some text")[:-6], "Cannot read"),
        (lzma.compress(b"some text"), "but compressed with xz"),
        (b"one\rtwo \x01\x02", r"characters such as '\\x01', the first in line 2"),
        ("one\ntw\0o\n".encode("utf-16"), "NUL bytes .1 in all., the first in line 2"),
    ],
    ids=range(10),
)
def test_what_is_not_text_is_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_text(write(content))


@pytest.mark.parametrize(
    "text",
    [
        "1 21.5 23\n2 -4 0.25",
        "moteid x_location y_location\n1\t21.5  23\n\n2 -4 0.25 # by the door\n",
        "x,y,id\n21.5,23,1\n-4,0.25,2",
        "# x and y\nid y x\n1 23 21.5\n2 0.25 -4",
        "# y x id\n23 21.5 1\n0.25 -4 2",
        "Lab 3 in 2004\nID;Y (m);X (m);;\n1;23;21,5;;\n;;;;\n2;0,25;−4;;",
        "id x (m) y (m)\n1 21,5 23\n2 -4 0,25",
        "name,posX,posY,z\nroom a,21.5,23,1\nroom b,-4,0.25,1",
        "east,north,id\n21.5,23,1\n-4,0.25,2",
        "0,1,2\n1,21.5,23.0\n2,-4.0,0.25",
        ",0,1,2\n0,1,21.5,23.0\n1,2,-4.0,0.25",
        ",x,y\n0,21.5,23.0\n1,-4.0,0.25",
        "0,1\n21.5,23.0\n-4.0,0.25",
        '"id" "x" "y"\n"1" 7 21.5 23\n"2" 8 -4 0.25',
        '"a","21,5","23"\n"b","-4","0,25"',
        "21,5;23\n-4;0,25",
        "1, 21.5, 23\n2, -4, 2.5e-1",
    ],
)
def test_positions(write, text):
    assert load_positions(write(text)).tolist() == [[21.5, 23], [-4, 0.25]]


def test_a_sensor_that_looks_like_a_header_is_kept_below_one(write):
    path = write("id,x,y\n0,1,2\n1,5,2\n2,9,2")
    assert load_positions(path).tolist() == [[1, 2], [5, 2], [9, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n1,5,2\n2,9,2", "Line 1 .* may be a header"),
        ("21.5,23,1\n4,2,2", "Line 1 .* x,y,id"),
        ("1,2,3\n1,4,5", "Line 2 .* repeat"),
        ("1,2,\n2,4,5\n3,4,5", "Line 1 .* 2 fields"),
        ("id,x,y\na,NA,NA\nb,4,5\nc,1,1", "Line 2 .* 'NA'"),
        ("1,nan,3\n2,4,5", "Line 1 .* 'nan'"),
        ("1;1,234;3\n2;4.5;5", "Line 1 .* thousands"),
        ("name,x,y\na,#DIV/0!,3\nb,4,5\nc,1,1", "Line 2 .* '#DIV/0!'"),
        ("1,2,3\n2,4,5\nTotal,6,8", "Line 3 .* summary"),
        ("1,2.5,\n2,4.5,\n3,7,", "one coordinate"),
        ("1 2 3 4\n2 3 4 5", "4 columns"),
        ("id,x,y\n", "no rows"),
    ],
)
def test_unclear_positions_are_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        load_positions(write(text))


LABELS = np.array([5, 0, 4, 1, 9, 2], dtype=np.uint8)
PIXELS = np.random.default_rng(0).integers(256, size=(6, 784), dtype=np.uint8)
PIXELS[:, [0, -1]] = 0
PIXELS[2, [0, -1]] = 3
NUMBERED = ",".join(map(str, range(784)))


def assert_reads_the_images(path):
    images, labels = load_images(path)
    assert labels.tolist() == LABELS.tolist()
    assert torch.equal(images, torch.tensor(PIXELS / 255).float().view(6, 1, 28, 28))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", (PIXELS, LABELS)),
        ("", (LABELS, PIXELS)),
        ("label," + ",".join(f"{i // 28 + 1}x{i % 28 + 1}" for i in range(784)), (LABELS, PIXELS)),
        (f"{NUMBERED},784", (LABELS, PIXELS)),
        (f"{NUMBERED},class", (PIXELS, LABELS)),
        (f",label,{NUMBERED}", (range(6), LABELS, PIXELS)),
    ],
    ids=range(6),
)
def test_image_tables(tmp_path, header, columns):
    path = tmp_path / "mnist.csv.gz"
    np.savetxt(path, np.column_stack(columns), "%d", ",", header=header, comments="")
    assert_reads_the_images(path)


def test_idx_files(write, tmp_path):
    raw = struct.pack(">4i", 2051, 6, 28, 28) + PIXELS.tobytes()
    images = write(gzip.compress(raw), "train-images-idx3-ubyte.gz")
    with pytest.raises(ValueError, match="pair of IDX"):
        load_images(images)
    labels = write(struct.pack(">2i", 2049, 6) + LABELS.tobytes(), "train-labels-idx1-ubyte")
    for path in (images, labels, tmp_path):
        assert_reads_the_images(path)
    with pytest.raises(ValueError, match="announces"):
        load_images(write(raw[:-1], images.name))
