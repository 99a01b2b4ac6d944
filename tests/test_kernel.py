import multiprocessing
import os
import subprocess
import sys

from sstream.kernel import kernel

MODULE = """
from sstream.kernel import kernel

@kernel
def total(n):
    return sum([k * k for k in range(n)])

print(total(4), sum(total.stats.cache_misses.values()))
"""


def test_processes_that_start_together_compile_once_and_outside_the_install_folder(tmp_path):
    (tmp_path / "install").mkdir()
    (tmp_path / "install" / "module.py").write_text(MODULE)
    environment = os.environ | {"SSTREAM_CACHE": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, tmp_path / "install" / "module.py"]
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    assert sorted(process.communicate()[0] for process in processes) == ["14 0\n", "14 0\n", "14 1\n"]
    assert [path.name for path in (tmp_path / "install").iterdir()] == ["module.py"]


def test_a_forked_worker_can_compile():
    @kernel
    def double(number):
        return 2 * number

    worker = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(double(21)))
    worker.start()
    worker.join()
    assert worker.exitcode == 42


def test_a_changed_callee_is_compiled_again(tmp_path):
    callee = "from sstream.kernel import kernel\n@kernel\ndef factor():\n    return {}\n"
    (tmp_path / "callee.py").write_text(callee.format(1))
    (tmp_path / "caller.py").write_text("from callee import factor\n" + MODULE.replace("k * k", "k * factor()"))
    environment = os.environ | {"SSTREAM_CACHE": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}

    def run():
        return subprocess.check_output([sys.executable, tmp_path / "caller.py"], env=environment, text=True, timeout=60)

    assert run() == "6 1\n"
    assert run() == "6 0\n"
    (tmp_path / "callee.py").write_text(callee.format(10))
    assert run() == "60 1\n"
