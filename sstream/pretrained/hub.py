"""Fetch a model's files from the Hugging Face hub."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from shard_tools.errors import InputError

PREFIX = "hf:"


def download(name: str, revision: str | None, patterns: list[str]) -> Path:
    """Return the snapshot's folder in the hub's cache, which is named by its commit. The cache also serves offline."""
    from huggingface_hub import errors, snapshot_download
    from huggingface_hub.utils.tqdm import tqdm

    class LateProgressBar(tqdm):
        """It appears only after a second, so a model that is in the cache shows none."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs | {"delay": 1})

    try:
        repository = name.removeprefix(PREFIX)
        return Path(
            snapshot_download(repository, revision=revision, allow_patterns=patterns, tqdm_class=LateProgressBar)
        )
    except errors.RevisionNotFoundError:
        raise InputError(f"{name} has no revision {revision!r}") from None
    except errors.GatedRepoError:
        raise InputError(f"{name} is gated: accept its terms on its page, and set HF_TOKEN") from None
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        raise InputError(
            f"there is no model {name} on the Hugging Face hub. Expected a name such as hf:openai/whisper-base. "
            "A private model needs HF_TOKEN"
        ) from None
    except (errors.LocalEntryNotFoundError, errors.HfHubHTTPError, OSError) as error:
        raise InputError(
            f"{name} is not in the local cache, and the Hugging Face hub did not give it ({type(error).__name__}). "
            "Check the name, the network and HF_HUB_OFFLINE, or name a local folder"
        ) from None
