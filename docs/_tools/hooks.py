"""MkDocs hooks. The site has the repository's layout, so a link in a page works in both."""

import posixpath
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).parents[2]
MERMAID = "assets/mermaid.js"
LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")
# The build finds other hosts in tags. With this, the browser also refuses those that a script or a style names.
OWN_HOST_ONLY = """<meta http-equiv="Content-Security-Policy" content="default-src 'self' 'unsafe-inline' data:">"""
# The theme would break a setting's name in the middle, to keep a table narrow.
STYLE = "<style>.md-typeset td code { word-break: normal } body .md-grid { max-width: 76rem }</style>"
ELSEWHERE = re.compile(r"""<(?!a\s)\w+\s[^>]*\b(?:src|srcset|href|data|poster)=["']?(?:\w+:)?//[^>]*>""", re.IGNORECASE)


class SourcePage(File):
    """A file or folder that a page links to, shown as a page under the name that the link has."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = Files(file for file in files if file.src_dir != config.docs_dir)  # the theme's
    mermaid = ROOT / "docs/_tools/node_modules/@mermaid-js/tiny/dist/mermaid.tiny.js"
    site.append(File.generated(config, MERMAID, abs_src_path=str(mermaid)))
    # Only what git tracks is published: a folder may also hold somebody's secrets.
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, encoding="utf-8").splitlines()
    wanted = ["README.md", *(f"docs/{page.name}" for page in Path(config.docs_dir).glob("*.md"))]
    while wanted:
        path = wanted.pop()
        if path not in site.src_uris and (file := _file(path, tracked, config)):
            site.append(file)
            wanted += _links(file)
    return site


def _file(path: str, tracked: list[str], config: MkDocsConfig) -> File | None:
    """None for a broken link, which MkDocs then reports."""
    if inside := {name.removeprefix(f"{path}/").split("/")[0] for name in tracked if name.startswith(f"{path}/")}:
        folder = posixpath.basename(path)
        text = "\n".join(
            f"- [`{name}`]({folder}/{name})" if f"{path}/{name}" in tracked else f"- `{name}/`"
            for name in sorted(inside)
        )
    elif path not in tracked:
        return None
    elif path.endswith((".md", ".png", ".svg")):
        file = File(path, str(ROOT), config.site_dir, config.use_directory_urls)
        # MkDocs reports a page of the manual that the navigation lacks.
        file.inclusion = InclusionLevel.INCLUDED if posixpath.dirname(path) == "docs" else InclusionLevel.NOT_IN_NAV
        return file
    else:
        language = Path(path).suffix.removeprefix(".") or "text"
        text = f"~~~~~~{language}\n{(ROOT / path).read_text('utf-8', 'replace')}\n~~~~~~"
    page = SourcePage.generated(config, path, content=f"---\nsearch: {{exclude: true}}\n---\n# `{path}`\n\n{text}")
    page.dest_uri, page.inclusion = f"{path}.html", InclusionLevel.NOT_IN_NAV
    return page


def _links(file: File) -> Iterator[str]:
    if file.is_documentation_page():
        prose = re.sub(r"(```|~~~~~~).*?\1", "", file.content_string, flags=re.DOTALL)
        for target in LINK.findall(prose):
            yield posixpath.normpath(posixpath.join(posixpath.dirname(file.src_uri), target))


def on_page_content(html: str, page: Page, **_: object) -> str:
    # In a table's code, GitHub drops the backslash that escapes a bar, and Python-Markdown does not.
    html = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)
    # The theme would fetch Mermaid from a CDN, unless the page has loaded it already.
    script = f'<script src="{get_relative_url(MERMAID, page.url)}"></script>'
    return html + script if 'class="mermaid"' in html else html


def on_post_page(html: str, **_: object) -> str:
    return html.replace("<head>", f"<head>{OWN_HOST_ONLY}{STYLE}", 1)


def on_post_build(config: MkDocsConfig) -> None:
    for page in Path(config.site_dir).rglob("*.html"):
        if found := ELSEWHERE.search(page.read_text(encoding="utf-8")):
            raise PluginError(f"{page} loads something from another host: {found[0]}")
