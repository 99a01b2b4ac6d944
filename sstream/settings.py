"""The base class of every group of settings."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from shard_tools.errors import InputError


class Settings(BaseModel):
    """Settings are validated when they are made, and immutable afterwards. An unknown key is an error.

    The docstring under a field is the description that `sstream config` prints.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)
    when_omitted: ClassVar[Mapping[str, Any]] = {}
    """What a stored file means if it omits a setting. These values never change, whatever happens to the defaults.

    A setting that is added to a stored group gets an entry here, with the value that gives the behaviour from before.
    """

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Validate values that a user gave, and name the faulty one in an `InputError`."""
        try:
            return cls(**values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(part for part in map(str, fault["loc"]) if part.isidentifier())
            if fault["type"] == "value_error":  # a rule about several settings
                raise InputError(f"{key or cls.__name__}: {fault['ctx']['error']}") from None
            raise InputError(f"{key} cannot be {fault['input']!r}. {fault['msg']}") from None

    @classmethod
    def from_stored(cls, values: dict[str, Any], file: object) -> Self:
        """Rebuild settings from what a model or a layer stores. Errors name `file` as the origin of the values."""
        try:
            return cls.checked({**cls.when_omitted, **values})
        except InputError as error:
            raise InputError(f"{file} is damaged, or from a newer release ({error}): upgrade sstream") from None

    def identity(self) -> dict[str, Any]:
        """Return the values that a layer records, and that a model's fingerprint is a hash of.

        Those that can be omitted are left out, so that a new setting changes no identity, and an old job can resume.
        """
        return {
            name: value for name, value in self.model_dump().items() if (name, value) not in self.when_omitted.items()
        }

    def changed(self, **values: Any) -> Self:
        """Return a validated copy with new values. A value of None leaves its setting as it is."""
        return self.checked(self.model_dump() | {key: value for key, value in values.items() if value is not None})
