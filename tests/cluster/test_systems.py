"""A temporary folder with a long path, and a system without the functions of POSIX."""

import os
import subprocess
import sys

from tests.support.sources import write

WITH_SOCKETS = """
import sys
import sstream
from sstream.cluster.connect import connect

loader = sstream.Loader(sstream.Stream(sys.argv[1]), num_workers=1, timeout=60)
print(sum(len(batch.ids) for batch in loader))
with connect(None, 1, 1):
    ray = sys.modules["ray"]
    print(ray.get(ray.remote(lambda: 6 * 7).remote()))
"""


def test_ray_and_loader_workers_start_with_a_long_temporary_folder(tmp_path, tone_corpus):
    (folder := tmp_path / ("long" * 30)).mkdir()
    environment = os.environ | {"TMPDIR": str(folder), "RAY_TMPDIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", WITH_SOCKETS, str(tone_corpus.location)], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["12", "42"], done.stderr
    assert list(folder.glob("ray/session_*/logs"))


def test_commands_need_nothing_that_windows_lacks(tmp_path):
    data = write(tmp_path, {"in/a.wav": None, "in/a.txt": "yes", "words.ctm": "a 1 0 0.2 yes 1"})
    commands = [
        f"pack {data}/in {data}/corpus",
        f"import ctm {data}/corpus {data}/words.ctm --layer words",
        f"export {data}/corpus {data}/out.srt --layer words",
        f"verify {data}/corpus",
        f"score {data}/corpus --layer words",
    ]
    command = [sys.executable, "-m", "tests.support.without_posix", *commands]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "WER 0.00%" in done.stdout, done.stderr
