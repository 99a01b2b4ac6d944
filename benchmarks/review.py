"""How long the review page takes to show its first utterance, for a corpus of 100,000.

    python benchmarks/review.py FOLDER [--url s3://BUCKET/PREFIX]

The corpus is written to FOLDER, and has no audio. With --url, it is copied there and read from there. The time is from
the start of the command, and from the opening of its link, until the words are on the page. It needs chromium.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import time
from pathlib import Path

import query
from playwright.sync_api import sync_playwright

from shard_tools.ahead import map_ahead
from shard_tools.storage import locate

UTTERANCES, MOST_SECONDS = 100_000, 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url")
    options = parser.parse_args()
    if not (options.folder / "corpus.json").exists():
        query.write_corpus(options.folder, -(-UTTERANCES // query.ROWS))
    if options.url:
        files, bucket = [file for file in options.folder.rglob("*") if file.is_file()], locate(options.url)
        list(
            map_ahead(lambda file: (bucket / str(file.relative_to(options.folder))).write(file.read_bytes()), files, 8)
        )
    command = [sys.executable, "-m", "sstream", "review", options.url or str(options.folder), "--layer", "words"]
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                link, printed = server.stdout.readline().split()[1], time.perf_counter()
                page.goto(link)
                page.wait_for_selector("#words bdi")
                shown = time.perf_counter()
            finally:
                server.terminate()
    print(
        f"The link is printed after {printed - started:.2f} s, and its page shows words {shown - printed:.2f} s later"
    )
    sys.exit(f"Missed: the page takes over {MOST_SECONDS} s" if shown - printed > MOST_SECONDS else 0)


if __name__ == "__main__":
    main()
