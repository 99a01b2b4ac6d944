"""A hook of mkdocs. It makes the front page from the README, and the three reference pages from the code."""

import inspect
import io
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

import sstream
from sstream.cli.main import app
from sstream.cli.training import config as print_settings


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(__file__).parents[1] / "README.md").read_text().replace("](docs/", "](")
    commands = "\n".join(["# Commands", *_commands(typer.main.get_command(app), None, "sstream")])
    api = "\n".join(["# Python API\n\nThese names of `sstream` are the public interface.", *_api()])
    for name, content in {
        "index.md": readme,
        "commands.md": commands,
        "api.md": api,
        "settings.md": _settings(),
    }.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **unused: Any) -> str:
    return markdown.replace("](../README.md", "](index.md")


def _settings() -> str:
    with redirect_stdout(io.StringIO()) as printed:
        print_settings()
    return (
        "# Settings\n\nThis is what `sstream config` prints, and `--config` reads. A line that is a comment has "
        "another default with LF-MMI. For the defaults of fine-tuning, run "
        f"`sstream config --set criterion.kind=ctc --set finetune.model=NAME`.\n\n```yaml\n{printed.getvalue()}```"
    )


def _commands(command: Any, parent: Any, name: str) -> Iterator[str]:
    context = command.context_class(command, parent, name, terminal_width=100)
    if not (members := getattr(command, "commands", None)):
        yield f"\n## {context.command_path}\n\n```text\n{command.get_help(context)}\n```"
    for member, each in (members or {}).items():
        yield from _commands(each, context, member)


def _api() -> Iterator[str]:
    for name in sstream.__all__:
        item = getattr(sstream, name)
        yield _entry("##", name, item)
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith("_") and isinstance(value, property | cached_property) and value.__doc__:
                yield f"\n### {name}.{member}\n\n{_prose(value)}"
            elif not member.startswith("_") and inspect.isroutine(value) and value.__doc__:
                yield _entry("###", f"{name}.{member}", getattr(item, member))


def _entry(heading: str, name: str, item: Any) -> str:
    if inspect.isclass(item) and issubclass(item, Exception):
        return f"\n{heading} {name}\n\n{_prose(item)}"
    parameters = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"\n{heading} {name}\n\n```python\n{name}{bare}\n```\n\n{_prose(item)}"


def _prose(item: Any) -> str:
    """Return a docstring with its example as a block of code."""
    return re.sub(
        r"^>>> .*", lambda match: f"```python\n{match[0]}\n```", inspect.getdoc(item) or "", flags=re.M | re.S
    )
