"""Fetch a model's files from the Hugging Face hub."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from shard_tools.errors import InputError

PREFIX = "hf:"


def download(name: str, revision: str | None, patterns: list[str]) -> Path:
    """Return the snapshot's folder in the hub's cache, which is named by its commit. The cache also serves offline."""
    from huggingface_hub import errors, model_info, snapshot_download
    from huggingface_hub.utils import filter_repo_objects

    repository = name.removeprefix(PREFIX)
    try:
        listing = model_info(repository, revision=revision).siblings or []
    except Exception as error:  # The hub's client, and the HTTP library under it, raise errors of many kinds.
        with suppress(errors.LocalEntryNotFoundError, errors.HFValidationError):
            return Path(
                snapshot_download(repository, revision=revision, local_files_only=True, allow_patterns=patterns)
            )
        raise _refusal(name, revision, error) from None
    files = filter_repo_objects([each.rfilename for each in listing], allow_patterns=patterns)
    try:
        return _fetch(repository, revision, [file for file in files if "/" not in file])
    except Exception as error:
        raise _refusal(name, revision, error) from None


def download_file(repository: str, commit: str, file: str) -> Path:
    """Return one file of a fixed commit, from the hub's cache if it is there."""
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(repository, file, revision=commit))
    except Exception as error:
        raise _refusal(PREFIX + repository, commit, error) from None


def _fetch(repository: str, revision: str | None, files: list[str]) -> Path:
    """Fetch the files one by one, since `snapshot_download` needs a listing that some mirrors of the hub lack."""
    from huggingface_hub import constants, hf_hub_download, resolve_revision
    from huggingface_hub.file_download import repo_folder_name
    from huggingface_hub.utils.tqdm import tqdm

    class LateProgressBar(tqdm):
        """It appears only after a second, so small files show none."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs | {"delay": 1})

    commit = resolve_revision(repository, revision=revision).resolved
    for file in files:
        hf_hub_download(repository, file, revision=commit, tqdm_class=LateProgressBar)
    cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
    return cache / repo_folder_name(repo_id=repository, repo_type="model") / "snapshots" / commit


def _refusal(name: str, revision: str | None, error: Exception) -> InputError:
    from huggingface_hub import errors

    if isinstance(error, errors.RevisionNotFoundError):
        return InputError(f"{name} has no revision {revision!r}")
    if isinstance(error, errors.GatedRepoError):
        return InputError(f"{name} is gated: accept its terms on its page, and set HF_TOKEN")
    if isinstance(error, (errors.RepositoryNotFoundError, errors.HFValidationError)):
        return InputError(
            f"there is no model {name} on the Hugging Face hub. Expected a name such as hf:openai/whisper-base. "
            "A private model needs HF_TOKEN"
        )
    return InputError(
        f"{name} is not in the local cache, and the Hugging Face hub did not give it ({type(error).__name__}). "
        "Check the name, the network, the free space on the disk and HF_HUB_OFFLINE, or name a local folder"
    )
