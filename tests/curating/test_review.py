"""The review page, in a real browser."""

import shutil
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import sstream
from sstream.reviewing.server import ReviewServer
from sstream.reviewing.worklist import Worklist

HERE = sstream.Cluster(0)
HEBREW, HINDI, MARKUP = "שלום עולם", "हिन्दी में लिखा", "<img src=x onerror=alert(1)>"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def corpus(tone_data, tmp_path):
    corpus = sstream.pack(tone_data / "untranscribed", tmp_path / "corpus")
    words = {"000": (HEBREW, 0.1), "006": ("<i>one</i> two two", 0.2), "012": ("sure", 0.9)}
    for layer, change in ("first", str), ("second", lambda word: word.replace("two", "too")):
        lines = (
            f"untranscribed{key} 1 {0.1 + 0.15 * n} 0.15 {change(word)} {confidence}\n"
            for key, (text, confidence) in words.items()
            for n, word in enumerate(text.split())
        )
        (tmp_path / "words.ctm").write_text("".join(lines))
        sstream.import_ctm(corpus, tmp_path / "words.ctm", layer=layer)
    return corpus.location.path


@contextmanager
def serving(corpus):
    server = ReviewServer(sstream.Layer(corpus, "first"), sstream.Layer(corpus, "second"), 0)
    (thread := threading.Thread(target=server.serve)).start()
    try:
        yield server.link
    finally:
        server.stop()
        thread.join()


def opened(browser, link, requests=None):
    page = browser.new_page()
    page.on("request", lambda request: requests is None or requests.append(request.url))
    page.goto(link)
    expect(page.locator("#name")).to_have_text("untranscribed006")
    return page


def texts(corpus):
    return {each.id[-3:]: each.text for each in sstream.Corpus(corpus) if each.text}


def test_the_keyboard_alone_plays_edits_accepts_rejects_and_undoes(browser, corpus):
    with serving(corpus) as link:
        page = opened(browser, link, requests := [])
        expect(page.locator("#words bdi")).to_have_text(["<i>one</i>", "two", "two"])
        for key in "ArrowRight", "ArrowRight", "ArrowRight", "1":
            page.keyboard.press(key)
        expect(page.locator("#text")).to_have_value("<i>one</i> two too")
        expect(page.locator("#sound")).to_have_attribute("data-played", "0.35-0.60")
        page.keyboard.press("Enter")
        expect(page.locator("#name")).to_have_text("untranscribed000")
        first, second = (word.bounding_box()["x"] for word in page.locator("#words bdi").all())
        assert first > second  # Hebrew runs from the right.
        page.locator("#words bdi").first.click()
        expect(page.locator("#sound")).to_have_attribute("data-played", "0.05-0.30")
        page.keyboard.press("e")
        page.keyboard.press("Control+a")
        page.keyboard.type(f"{HINDI} {MARKUP}")
        for key in "Enter", "Escape", "x":
            page.keyboard.press(key)
        expect(page.locator("#message")).to_contain_text("untranscribed012 is rejected")
        assert texts(corpus) == {"006": "<i>one</i> two too", "000": f"{HINDI} {MARKUP}"}
        expect(page.locator("#list li").nth(1)).to_contain_text(MARKUP)
        for key in "uu":
            page.keyboard.press(key)
        expect(page.locator("#message")).to_contain_text("Undone: untranscribed000")
        assert list(texts(corpus)) == ["006"] and len(sstream.correction_history(corpus)) == 5

        for name, value, count in ("text", "שלום", 1), ("speaker", "-s1", 6), ("where", "first.confidence > 0.15", 2):
            page.fill(f"[name={name}]", value)
            page.keyboard.press("Enter")
            expect(page.locator("#list li")).to_have_count(count)
            page.fill(f"[name={name}]", "")
        page.select_option("[name=status]", "corrected")
        page.click("#filters button")
        expect(page.locator("#list li")).to_have_count(1)
        assert all(url.startswith(link) for url in requests) and not page.locator("img, i").count()


def test_two_tabs_cannot_overwrite_each_other_in_silence(browser, corpus):
    with serving(corpus) as link:
        tabs = [opened(browser, link) for _ in range(2)]
        for tab, text, answer in zip(
            tabs, ["mine", "yours"], ["Stored", "changed elsewhere, and now reads: mine"], strict=True
        ):
            tab.fill("#text", text)
            tab.keyboard.press("Enter")
            expect(tab.locator("#message")).to_contain_text(answer)
        assert texts(corpus) == {"006": "mine"}
        expect(tabs[1].locator("#text")).to_have_value("yours")


def test_an_edit_survives_a_kill_as_soon_as_the_page_says_so(browser, corpus):
    command = [sys.executable, "-m", "sstream", "review", corpus, "--layer", "first"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = opened(browser, server.stdout.readline().split()[1])
            page.keyboard.press("Enter")
            expect(page.locator("#message")).to_contain_text("Stored")
        finally:
            server.kill()
    assert list(texts(corpus)) == ["006"]
    page.keyboard.press("Enter")
    expect(page.locator("#message")).to_contain_text("nothing was stored")


def test_it_needs_its_token_and_its_own_host_name(corpus):
    with serving(corpus) as link:
        root = link.rsplit("/", 2)[0]
        assert root.startswith("http://127.0.0.1:") and OPENER.open(f"{link}list").status == 200
        for request in f"{root}/", f"{root}/wrong/list", urllib.request.Request(link, headers={"Host": "example.org"}):
            with pytest.raises(urllib.error.HTTPError, match=r"40[03]"):
                OPENER.open(request)


def test_a_lattice_gives_alternatives(tone_model, tone_corpus, tmp_path):
    layer = sstream.decode(tone_model, tone_corpus, layer=tmp_path / "wide", beam=60, lattice_beam=30, cluster=HERE)
    worklist = Worklist(layer, None)
    for each in tone_corpus:
        words, others = worklist.utterance(each.id)["words"], worklist.alternatives(each.id)
        assert len(words) == len(others) and all(
            word["word"] not in own for word, own in zip(words, others, strict=True)
        )
    assert any(own for each in tone_corpus for own in worklist.alternatives(each.id))
