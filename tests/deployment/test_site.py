"""The site that `make docs` has built, in a real browser and without a network."""

from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from tests.browser import browsing
from vigilflow.locations import ROOT

pytestmark = pytest.mark.site

SITE = ROOT / "site"


def test_every_page_opens_offline_and_every_link_leads_somewhere():
    anchors, links, pictures = {}, set(), 0
    with browsing() as (page, requests, errors):
        for path in sorted(SITE.rglob("*.html")):
            page.goto(path.as_uri())
            anchors[path] = page.eval_on_selector_all("[id]", "all => all.map(e => e.id)")
            links.update(page.eval_on_selector_all("a[href]", "all => all.map(a => a.href)"))
            widths = page.eval_on_selector_all("img", "all => all.map(i => i.naturalWidth)")
            assert all(widths), path
            pictures += len(widths)
        page.goto(f"{(SITE / 'search.html').as_uri()}?q=spectrogram")
        page.locator("ul.search a", has_text="Reading the report").first.wait_for()
    assert not errors
    assert all(url.startswith(SITE.as_uri()) for url in requests)
    assert len(anchors) > 35 and pictures > 15
    for link in (urlsplit(link) for link in links if link.startswith("file:")):
        path = Path(unquote(link.path))
        assert path.is_file(), link
        assert not link.fragment or unquote(link.fragment) in anchors[path], link
