import sys
from pathlib import Path

from teapot_cli._containers import generated
from teapot_cli._project import KITCHEN, read_project
from teapot_cli.errors import TeapotError

if __name__ == "__main__":
    if not Path("deploy/teapot").is_dir():
        sys.exit("Run this in the top folder of a clone of Teapot.")
    try:
        files = generated(read_project(KITCHEN), Path())
    except TeapotError as error:
        sys.exit(str(error))
    for name, text in files.items():
        if not (path := Path(name)).exists() or path.read_text() != text:
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
            print(f"Wrote {name}")
