import sys
from collections.abc import Iterator
from contextlib import contextmanager

import httpx
from pydantic import ValidationError

from teapot_identity.realm.apply import apply
from teapot_identity.realm.document import FOLDER, RealmError, load
from teapot_identity.realm.settings import Settings
from teapot_runtime.files import FileError


@contextmanager
def naming_the_cause() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        sys.exit("; ".join(f"TEAPOT_{str(issue['loc'][0]).upper()}: {issue['msg']}" for issue in error.errors()))
    except httpx.TransportError as error:
        sys.exit(f"Keycloak cannot be reached: {error}")
    except (RealmError, FileError) as error:
        sys.exit(str(error))


def main() -> None:
    with naming_the_cause():
        settings = Settings()
        changed = apply(load(settings, settings.realm_dir or FOLDER), settings)
    print("The realm was applied." if changed else "The realm is up to date.")


if __name__ == "__main__":
    main()
