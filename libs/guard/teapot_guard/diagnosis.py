"""Why something was refused, for the operator. A caller sees only `GuardError.detail`."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """Why a token or a call to the provider failed, and which settings could fix it. It is for the operator."""

    #: One word that reveals no value, such as `certificate` or `audience`.
    cause: str
    #: Whole sentences, with the values that were found and wanted. Never a token or a secret.
    finding: str
    #: The settings that would mend it.
    settings: tuple[str, ...] = ()

    def explain(self, spell: Callable[[str], str] = str) -> str:
        """The finding and its settings as text. `spell` turns the guard's name for a setting into yours."""
        if not self.settings:
            return self.finding
        return f"{self.finding} See {', '.join(map(spell, self.settings))}."


def shown(value: object) -> str:
    """Another party's value, short and on one line, so that it cannot forge a log entry or steer a terminal."""
    text = ascii(value)
    return text if len(text) <= 200 else f"{text[:200]}..."
