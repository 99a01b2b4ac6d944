"""What every group of settings has in common."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from shard_tools.errors import InputError


class Settings(BaseModel):
    """Checked when made, and unchanged afterwards. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Settings from values that a user gave."""
        try:
            return cls(**values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(part for part in map(str, fault["loc"]) if part.isidentifier())
            if fault["type"] == "value_error":  # a rule about several settings
                raise InputError(f"{key or cls.__name__}: {fault['ctx']['error']}") from None
            raise InputError(f"{key} cannot be {fault['input']!r}. {fault['msg']}") from None

    def changed(self, **values: Any) -> Self:
        """A checked copy with those of `values` that are not None."""
        return self.checked(self.model_dump() | {key: value for key, value in values.items() if value is not None})
