"""Find broken links, missing images and images without alt text in a built site."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup


def find_site_errors(site_directory: Path) -> Iterator[str]:
    """Yield a message for each broken internal link and each image without descriptive alt text."""

    @cache
    def parse_page(path: Path) -> BeautifulSoup:
        return BeautifulSoup(path.read_bytes(), "html.parser")

    for page in sorted(site_directory.rglob("*.html")):
        if "_static" in page.parts:
            continue
        for tag in parse_page(page).select("[href], [src]"):
            url = urlsplit(str(tag.get("href", tag.get("src"))))
            if url.scheme or url.netloc:
                continue  # checking an external link would need the network
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            if not target.exists():
                yield f"{page.name} refers to {url.path}, which is missing"
            elif url.fragment and not parse_page(target).find(id=unquote(url.fragment)):
                yield f"{page.name} refers to {url.geturl()}, but that anchor does not exist"
        for image in parse_page(page).select("img"):
            if " " not in str(image.get("alt", "")):  # the default alt text is the file's path
                yield f"{page.name} has no descriptive alt text for the image {image['src']}"
