"""`routes.emails` and `routes.emails_file`: the addresses that a route admits."""

import re
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase

from teapot_runtime.files import read_text

MAX_FILE_BYTES = 1024 * 1024
HOW = "an address is written as ann@example.com, without a name, quotes or wildcards"

_is_address = re.compile(r'[^\s@,;:<>()\[\]"*\\]+@[\w-]+(\.[\w-]+)*').fullmatch
_comment = re.compile(r"(^|\s)#.*")  # `#` may also stand within an address, as it does for Entra ID's guests.
_LOWER = str.maketrans(ascii_uppercase, ascii_lowercase)


def folded(address: str) -> str:
    """Only ASCII letters lose their case: in Unicode's lower case, the Kelvin sign is a k."""
    return address.translate(_LOWER)


def is_address(text: str) -> bool:
    return text.isprintable() and bool(_is_address(text))


def read_emails(path: Path) -> frozenset[str]:
    """One address on each line. A file with none admits nobody, so that taking the last one out takes effect."""
    addresses = set()
    for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), 1):
        if address := _comment.sub("", line).strip():
            if not is_address(address):
                hidden = next((f" (it holds U+{ord(each):04X})" for each in address if not each.isprintable()), "")
                raise ValueError(f"{path}: line {number} is not one e-mail address{hidden}; {HOW}")
            addresses.add(folded(address))
    return frozenset(addresses)
