import re
from html.parser import HTMLParser

import pytest
from conftest import KINDS


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.elements.append(tag)
        self.links += [value for name, value in attrs if re.fullmatch("src|(xlink:)?href", name)]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_page_is_whole_and_self_contained(cli, tmp_path):
    accuracy = cli.metrics("endev -t ensup enraw --report page.html")["accuracy"]["all"]
    baseline = cli.metrics("endev -t ensup enraw --baseline")["accuracy"]["all"]
    page = Page(tmp_path / "page.html")
    titles = {
        "Early stopping",
        "Training loss",
        "Accuracy by tag",
        "Accuracy by word frequency",
        "Confusion matrix",
        "Transitions",
        "Commonest errors",
        "Errors",
    }
    assert titles | {f"{accuracy:.2%}", f"baseline {baseline:.2%}"} <= set(page.texts)
    assert page.elements.count("svg") == 6 and all(link.startswith(("#", "data:")) for link in page.links)


@pytest.mark.parametrize("flags", [KINDS["crf"], "--order 2", "--states 2"])
def test_a_short_input_gets_its_posteriors(cli, tmp_path, flags):
    cli("icraw -t icsup --report page.html --max_steps 20", flags)
    texts = Page(tmp_path / "page.html").texts
    assert "Posterior along the input" in texts and "Confusion matrix" not in texts


def test_users_text_stays_text(cli, tmp_path):
    (tmp_path / "train").write_text("<b>\tB-<i>\nx\tB-$x$\ny\tB-$\n<script>\tO\n", encoding="utf-8")
    (tmp_path / "<u>").write_text("<b>\tO\nx\tB-$x$\n<script>\tB-<i>\n&amp;\tB-$\n日本\tO\n", encoding="utf-8")
    cli("<u> -t train --report page.html")
    page = Page(tmp_path / "page.html")
    assert not {"i", "u"} & set(page.elements) and page.elements.count("script") == 1 and "Spans" in page.texts
    assert all(page.texts.count(text) >= 2 for text in ("<script>", "B-<i>", "B-$x$", "B-$")) and "&amp;" in page.texts


@pytest.mark.slow
def test_every_error_is_listed_up_to_a_stated_cap(cli, tmp_path, monkeypatch):
    cli("-t ensup --baseline -m m")
    metrics = cli.metrics("endev -m m --report page.html")
    errors = round((1 - metrics["accuracy"]["all"]) * metrics["tokens"])
    page = Page(tmp_path / "page.html")
    assert page.elements.count("mark") == errors and any(f"All {errors} are listed" in text for text in page.texts)
    assert (tmp_path / "tagged").read_text() == cli("endev -m m -o -").out

    monkeypatch.setattr("chaintag.scoring.errors.MOST_LISTED", 20)
    monkeypatch.setattr("chaintag.formats.reader._PIECE", 50)
    cli.metrics("endev -m m --report page.html")
    page = Page(tmp_path / "page.html")
    assert page.elements.count("mark") == 20 and any(f"The first 20 of {errors} are" in text for text in page.texts)


def test_a_missing_extra_is_named_before_training(cli, monkeypatch):
    monkeypatch.setattr("chaintag.errors.find_spec", lambda name: None if name == "matplotlib" else name)
    err = cli("endev -t ensup --report page.html", status=2).err
    assert err.endswith("python -m pip install matplotlib\n") and "Training" not in err
