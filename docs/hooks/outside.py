"""Brings the files that pages link to outside docs/ into the site, under project/.

So the same links work in the site and among the plain files.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_DOCS = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"(?<=\]\()[^):#]+(?=(?:#[^)]*)?\))")


def on_files(files: Files, config: Any) -> Files:
    unread = list(files.documentation_pages())
    while unread:
        page = unread.pop()
        for path in (_target(page, x) for x in _LINK.findall(page.content_string)):
            if path.is_file() and _uri(path) not in files.src_uris:
                file = File(_uri(path), None, config.site_dir, config.use_directory_urls)
                file.abs_src_path = str(path)
                files.append(file)
                unread += [file] * file.is_documentation_page()
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = posixpath.dirname(page.file.src_uri) or "."
    return _LINK.sub(lambda x: posixpath.relpath(_uri(_target(page.file, x[0])), folder), markdown)


def _target(page: File, link: str) -> Path:
    return (Path(str(page.abs_src_path)).parent / link).resolve()


def _uri(path: Path) -> str:
    if path.is_relative_to(_DOCS):
        return path.relative_to(_DOCS).as_posix()
    return f"project/{path.relative_to(_DOCS.parent).as_posix()}"
