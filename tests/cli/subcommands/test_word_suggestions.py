"""`kiku words suggest`."""

import random
import shutil
import zipfile

import pytest

from kiku.decoder.custom.words.entries import parse_words

NOTES = """# Deploying Kubernetes Clusters Safely

Yesterday Priya Raghunathan met Dr. Søren van der Waals in New York. We use `kubectl` and GPT-4,
and Raghunathan’s team keeps a Kubernetes-based service on GitHub.
Simvastatin is cheap, so the long-term plan is to organise 10mg of simvastatin for Kubernetes fans.
See [the page](https://example.com/zzyzx), or write to qwertz@example.com.

```sh
xyzzy --frobnicate
```

- John Kowalczyk
- OVERVIEW OF THE EGFR RESULTS
"""
TERMS = {
    "Kubernetes",
    "Priya Raghunathan",
    "Søren van der Waals",
    "kubectl",
    "GPT-4",
    "GitHub",
    "simvastatin",
    "John Kowalczyk",
    "EGFR",
}
WORD_XML = """<w:document xmlns:w="w"><w:p><w:r><w:t>We thank Priya Raghu</w:t></w:r>
<w:r><w:delText>zzyzx</w:delText><w:t>nathan</w:t><w:tab/><w:t>kubectl</w:t></w:r></w:p></w:document>"""
SLIDE_XML = """<p:sld xmlns:p="p" xmlns:a="a"><a:p><a:t>Priya Raghunathan</a:t></a:p>
<a:p><a:t>kubectl</a:t></a:p><p:attrName>zzyzx</p:attrName></p:sld>"""
OPEN_DOCUMENT_XML = """<d xmlns:t="t"><t:h>Priya<t:s/><t:span>Raghu</t:span>nathan</t:h>
<t:p>kubectl</t:p></d>"""


def suggest_terms(kiku, *arguments):
    status, out, _ = kiku("words", "suggest", *arguments)
    assert status == 0
    return [entry.text for entry in parse_words(out, "output")]


def write_zip(path, part, xml):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(part, xml)
    return path


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_names_are_joined_and_ranked_and_ordinary_words_are_omitted(
    kiku, tmp_path, encoding, newline
):
    (path := tmp_path / "notes.md").write_text(NOTES, encoding, newline=newline)
    terms = suggest_terms(kiku, path)
    assert set(terms) == TERMS and terms[0] == "Kubernetes"
    _, out, err = kiku("words", "suggest", path, "--limit", 1)
    assert out == "Kubernetes  # 3 times\n" and "best 1 of 9" in err


@pytest.mark.parametrize(
    ("name", "part", "xml"),
    [
        ("a.docx", "word/document.xml", WORD_XML),
        ("a.PPTX", "ppt/slides/slide12.xml", SLIDE_XML),
        ("a.odt", "content.xml", OPEN_DOCUMENT_XML),
    ],
)
def test_office_text_is_joined_across_runs(kiku, tmp_path, name, part, xml):
    path = write_zip(tmp_path / name, part, xml)
    assert suggest_terms(kiku, path) == ["Priya Raghunathan", "kubectl"]


@pytest.mark.parametrize("separator", ",;\t|")
def test_a_date_or_an_address_hides_no_other_cell_of_its_row(kiku, tmp_path, separator):
    cells = ["Priya Raghunathan", "praghu@example.com", "Oncology", "kubectl", "01/03/2024"]
    (path := tmp_path / "staff.csv").write_text(separator.join(cells))
    assert suggest_terms(kiku, path) == ["Priya Raghunathan", "kubectl"]


def test_abbreviated_dates_are_omitted_and_similar_names_are_kept(kiku, tmp_path):
    (path := tmp_path / "agenda.txt").write_text(
        "The review moves from 3 Mar to Tue Jul 9, or else to Thurs, 12 Sept.\n"
        "The budget covers Jan-Mar, APR and Oct-24.\n"
        "Please thank Jan Kowalczyk, and also Satu."
    )
    assert set(suggest_terms(kiku, path)) == {"Jan Kowalczyk", "Satu"}


def test_a_rule_in_plain_text_starts_no_code_block(kiku, tmp_path):
    (path := tmp_path / "notes.txt").write_text("Notes\n~~~~~\nWe use kubectl.")
    assert suggest_terms(kiku, path) == ["kubectl"]


def test_html_markup_and_scripts_are_ignored(kiku, tmp_path):
    page = "<p class='zzyzx'>Please thank S&oslash;ren <b>Kierkegaard</b></p><script>xyzzy</script>"
    (tmp_path / "page.html").write_text(page)
    assert suggest_terms(kiku, tmp_path / "page.html") == ["Søren Kierkegaard"]


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_pdf_is_read_with_pdftotext(kiku, tmp_path):
    from matplotlib.figure import Figure

    figure = Figure()
    figure.text(0.1, 0.5, "We thank Priya Raghunathan for kubectl")
    figure.savefig(tmp_path / "a.pdf")
    assert suggest_terms(kiku, tmp_path / "a.pdf") == ["Priya Raghunathan", "kubectl"]


def test_another_language_gives_only_capitalized_words(kiku, tmp_path):
    text = (
        "Nous avons parlé avec Amélie Nothomb, qui est dans une des villes les plus belles du pays."
    )
    (tmp_path / "fr.txt").write_text(text)
    status, out, err = kiku("words", "suggest", tmp_path / "fr.txt")
    assert (status, out) == (0, "Amélie Nothomb\n") and "only its capitalized words" in err


def test_unreadable_documents_get_a_message_that_names_the_cause(kiku, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    causes = {
        "a.pdf": "install poppler-utils",
        "a.doc": "export it as",
        "a.docx": "not a valid .docx",
        "a.bin": "not a document",
    }
    for name, cause in causes.items():
        (tmp_path / name).write_bytes(b"data\0\0\0\0data")
        status, out, err = kiku("words", "suggest", tmp_path / name)
        assert (status, out) == (1, "") and cause in err
    large = write_zip(tmp_path / "large.docx", "word/document.xml", " " * (33 << 20))
    assert "larger than 32 MiB" in kiku("words", "suggest", large).err


def test_any_text_gives_a_valid_word_list(kiku, tmp_path):
    pieces = [*"#=:;,.-'&+/\"\n\t  \u0301", "Zxq", "vqk", "QZ", "7", "Éw", "Жд", "東", "->", "van"]
    (tmp_path / "a.txt").write_text("".join(random.Random(0).choices(pieces, k=20_000)))
    out = kiku("words", "suggest", tmp_path / "a.txt", "--limit", 10_000).out
    assert len(parse_words(out, "output")) == len(out.splitlines()) > 100
