import bz2
import gzip
import lzma

import pytest

from shard_tools.errors import InputError
from shard_tools.text import MAX_LINE_CHARACTERS, read_table, split_words

CLEAN = "a Žižka spoke\nb\nc one two\n"
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "utf-16-le without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs and blanks": ("\n" + CLEAN.replace(" ", "\t").replace("\n", "  \n\n")).encode(),
    "unsorted, no last line end": "\n".join(reversed(CLEAN.splitlines())).encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "decomposed": CLEAN.replace("Ž", "Z\u030c").encode(),
}


def read(tmp_path, data, encoding=None):
    (tmp_path / "text").write_bytes(data)
    return {key: split_words(line.text) for key, line in read_table(tmp_path / "text", encoding).items()}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, name):
    assert read(tmp_path, VARIANTS[name]) == {"a": ["Žižka", "spoke"], "b": [], "c": ["one", "two"]}


def test_a_code_page_needs_the_option_which_leaves_utf8_alone(tmp_path):
    legacy = "a one\nb Žižka\n".encode("cp1250")
    with pytest.raises(InputError, match=r"text, line 2: .*--encoding"):
        read(tmp_path, legacy)
    assert read(tmp_path, legacy, "cp1250")["b"] == ["Žižka"]
    assert read(tmp_path, CLEAN.encode(), "cp1250")["a"][0] == "Žižka"
    with pytest.raises(InputError, match="not an encoding"):
        read(tmp_path, legacy, "klingon")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a 1\nb 2\n\na 3\n", "line 4: the id 'a' is already on line 1"),
        (b"a " + b"x" * MAX_LINE_CHARACTERS, "line 1: longer than the limit"),
        (gzip.compress(CLEAN.encode())[:-10], "cannot be read"),
        (lzma.compress(CLEAN.encode())[:-30], "cannot be read"),
        (bz2.compress(b"x" * 2 * MAX_LINE_CHARACTERS), "line 1: longer than the limit"),
    ],
    ids=["duplicate", "long line", "cut gzip", "cut xz", "long line in bzip2"],
)
def test_faults_are_named(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)
