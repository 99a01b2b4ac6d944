"""The base class of every group of settings."""

from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from shard_tools.errors import InputError


class Settings(BaseModel):
    """Settings are validated when they are made, and immutable afterwards. An unknown key is an error.

    The docstring under a field is the description that `sstream config` prints.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)
    always_stored: ClassVar[frozenset[str]] = frozenset()
    """The settings that the first release stored. Never add to this set: see `stored`."""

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
        """Rebuild settings from the output of `stored`. Errors name `file` as the origin of the values."""
        try:
            return cls.checked(values)
        except InputError as error:
            raise InputError(f"{file} is damaged, or from a newer release ({error}): upgrade sstream") from None

    def stored(self) -> dict[str, Any]:
        """Return the values to write to a model or layer, whose identity is a hash of them.

        A setting that was added after the first release is left out while it has its default, so adding one changes no
        stored identity.
        """
        return self.model_dump(include=set(self.always_stored)) | self.model_dump(exclude_defaults=True)

    def changed(self, **values: Any) -> Self:
        """Return a validated copy with new values. A value of None leaves its setting as it is."""
        return self.checked(self.model_dump() | {key: value for key, value in values.items() if value is not None})
