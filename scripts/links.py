"""Fails if a link, an anchor or a picture of a built site is broken, or leads out of its folder."""

from __future__ import annotations

import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = set()
        self.links: set[str] = set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name == "id":
                self.anchors.add(value)
            elif value and name in ("href", "src") and tag != "base":
                self.links.add(value)


def fault(link: str, source: Path, site: Path, pages: dict[Path, Page]) -> str | None:
    """What is wrong with a link of the page `source`. Links to other sites are not followed."""
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return None
    target = (source.parent / unquote(url.path)).resolve() if url.path else source
    if not target.is_relative_to(site):
        return "leads out of the site"
    if not target.is_file():
        return "leads to no file"
    if url.fragment and target in pages and unquote(url.fragment) not in pages[target].anchors:
        return "leads to no heading"
    return None


def main() -> None:
    site = Path(sys.argv[1]).resolve()
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    if not pages:
        sys.exit(f"{site} has no pages")
    faults = [
        f"{path.relative_to(site)}: {link} {problem}"
        for path, page in pages.items()
        for link in sorted(page.links)
        if (problem := fault(link, path, site, pages))
    ]
    if faults:
        sys.exit("\n".join(faults))
    print(f"{len(pages)} pages, no broken links")


if __name__ == "__main__":
    main()
