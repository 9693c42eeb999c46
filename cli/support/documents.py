"""Extracts the text of a user's documents and slides."""

import html
import re
import subprocess
import zipfile
import zlib
from pathlib import Path
from xml.etree import ElementTree

from kiku.decoder.errors import ModelError
from kiku.decoder.text.files import MAX_BYTES, read_text

_PDF_TIMEOUT_S = 120
_OPEN_DOCUMENT_PART = "content.xml"
_TEXT_PART = re.compile(
    r"content\.xml|word/(document|footnotes|endnotes)\d*\.xml|xl/sharedStrings\.xml"
    r"|ppt/(slides|notesSlides|diagrams)/(slide|notesSlide|data)\d+\.xml"
)
_ZIP_SUFFIXES = (".docx", ".pptx", ".xlsx", ".odt", ".odp", ".ods")
_UNSUPPORTED_SUFFIXES = (".doc", ".ppt", ".xls", ".rtf", ".pages", ".key", ".numbers", ".epub")
_SUPPORTED_FORMATS = "plain text, Markdown, HTML, PDF, " + ", ".join(_ZIP_SUFFIXES)
_CELL_SEPARATOR = re.compile(r"[,;|](?=\S)")
"""As in CSV. Without whitespace there, a date or an address would extend over the whole row."""
_MARKDOWN_SUFFIXES = (".md", ".markdown", ".mdx", "")
_MARKDOWN_CODE = re.compile(r"^ *(```|~~~).*?(?:^ *\1|\Z)", re.DOTALL | re.MULTILINE)
_MARKDOWN_LINK_TARGET = re.compile(r"\]\([^()\n]{0,2000}\)")
_HTML_CODE = re.compile(r"<(script|style|pre)\b.*?(?:</\1>|\Z)|<!--.*?(?:-->|\Z)", re.DOTALL | re.I)
_INLINE_TAG = re.compile(r"</?(?:a|b|i|u|em|strong|span|code)\b[^<>]*>", re.IGNORECASE)
_TAG = re.compile(r"</?[a-z!][^<>]*>", re.IGNORECASE)


def read_document(path: Path) -> str:
    """Return the text of `path`, with a line for each paragraph. Raises `ModelError`."""
    suffix = path.suffix.lower()
    if suffix == ".pdf":
        return _read_pdf(path)
    if suffix in _ZIP_SUFFIXES:
        return _read_zipped_xml(path)
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise ModelError(f"{path}: cannot read {suffix}; export it as one of: {_SUPPORTED_FORMATS}")
    text = read_text(path)
    if "\0" in text:
        raise ModelError(f"{path}: not a document; the formats are: {_SUPPORTED_FORMATS}")
    if suffix in _MARKDOWN_SUFFIXES:
        text = _MARKDOWN_LINK_TARGET.sub("]", _MARKDOWN_CODE.sub("", text))
    text = html.unescape(_TAG.sub("\n", _INLINE_TAG.sub("", _HTML_CODE.sub("", text))))
    return _CELL_SEPARATOR.sub("\t", text)


def _read_pdf(path: Path) -> str:
    with path.open("rb") as file:
        try:
            result = subprocess.run(
                ["pdftotext", "-enc", "UTF-8", "-", "-"],
                stdin=file,
                capture_output=True,
                timeout=_PDF_TIMEOUT_S,
            )
        except FileNotFoundError:
            raise ModelError(
                f"{path}: reading a PDF needs pdftotext; install poppler-utils (in Homebrew, "
                "poppler), or export the document as text"
            ) from None
        except subprocess.TimeoutExpired:
            raise ModelError(f"{path}: pdftotext timed out after {_PDF_TIMEOUT_S} s") from None
    if result.returncode:
        reason = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ModelError(f"{path}: pdftotext failed: {reason}")
    return result.stdout.decode(errors="replace")


def _read_zipped_xml(path: Path) -> str:
    """Read an Office Open XML or OpenDocument file."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = [each for each in archive.infolist() if _TEXT_PART.fullmatch(each.filename)]
            if sum(part.file_size for part in parts) > MAX_BYTES:
                raise ModelError(f"{path}: its XML is larger than {MAX_BYTES >> 20} MiB")
            return "\n".join(
                _extract_text(archive.read(part), part.filename == _OPEN_DOCUMENT_PART)
                for part in parts
            )
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, RuntimeError) as error:
        raise ModelError(
            f"{path}: not a valid {path.suffix} file, or it has a password ({error})"
        ) from error


def _extract_text(xml: bytes, is_open_document: bool) -> str:
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        name = element.tag.rpartition("}")[2]
        if not is_open_document:  # Other elements hold field codes, deleted text and geometry.
            element.text, element.tail = element.text if name == "t" else None, None
        if name in ("p", "h", "si", "br", "cr", "tab", "line-break"):
            element.tail = "\n" + (element.tail or "")
        elif name in ("s", "noBreakHyphen"):
            element.text = " " if name == "s" else "-"
    return "".join(root.itertext())
