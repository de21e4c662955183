"""Building blocks for what callers send."""

import re

from pydantic import AfterValidator, BaseModel, ConfigDict

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


class Body(BaseModel):
    """A misspelt field or `"false"` for `false` is refused, not guessed at."""

    model_config = ConfigDict(extra="forbid", strict=True)


def check_text(value: str) -> str:
    if _NOT_TEXT.search(value):
        raise ValueError("must be Unicode text, without NUL or half a surrogate pair")
    return value


IS_TEXT = AfterValidator(check_text)
