"""The parts of an xlsx archive, streamed so that none takes more memory than its content."""

import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from xml.parsers import expat

from circopula.reading import limits

type Attributes = dict[str, str]

# Bytes read at once. These only balance memory against the number of calls.
_PARSED_AT_ONCE = 1 << 16
_COUNTED_AT_ONCE = 1 << 20
# Chosen, not measured: far beyond what a real workbook has, yet within the memory.
_MAX_TAG_BYTES = 2_000_000
_MAX_SETTINGS = 2_000_000  # tags in a part that holds no cells
_MAX_FORMAT_LENGTH = 255  # Excel's own limit on a number format


@dataclass
class SheetPart:
    title: str
    path: str
    visible: bool


def stream(
    archive: zipfile.ZipFile,
    path: str,
    on_start: Callable[[str, Attributes], None],
    on_end: Callable[[str], None] | None = None,
    on_text: Callable[[str], None] | None = None,
) -> Iterator[None]:
    """Call the handlers on a part's XML, pausing after each chunk so that the caller may stop."""

    def refuse_doctype(*_: object) -> None:
        raise ValueError("A workbook has no document type, whose entities could be endless.")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = on_start
    parser.EndElementHandler = on_end
    parser.CharacterDataHandler = on_text
    parser.StartDoctypeDeclHandler = refuse_doctype
    with archive.open(path) as part:
        while chunk := part.read(_PARSED_AT_ONCE):
            parser.Parse(chunk)
            unfinished_bytes = part.tell() - parser.CurrentByteIndex
            if unfinished_bytes > _MAX_TAG_BYTES:
                limits.check_cell_length(unfinished_bytes)
            yield
    parser.Parse(b"", True)


def without_prefix(tag: str) -> str:
    """Drop the namespace's prefix from a tag such as "x:row"."""
    return tag.rpartition(":")[2]


def is_true(text: str | None) -> bool:
    return text in ("1", "true")


def check_counts(archive: zipfile.ZipFile, path: str) -> None:
    """Count rows and cells by their tags, which takes a hundredth of the time of parsing them."""
    n_rows = 0
    n_cells = 0
    with archive.open(path) as part:
        chunk = part.read(_COUNTED_AT_ONCE)
        root = re.search(rb"<(\w+:)?(worksheet|sst)\b", chunk)
        prefix, root_tag = root.groups(b"") if root else (b"", b"")
        cell_tags = (b"si>",) if root_tag == b"sst" else (b"c ", b"c>")
        while chunk:
            n_rows += chunk.count(b"<" + prefix + b"row")
            n_cells += sum(chunk.count(b"<" + prefix + tag) for tag in cell_tags)
            limits.check_shape(n_rows, n_cells)
            chunk = part.read(_COUNTED_AT_ONCE)


class Book:
    """What a workbook's sheets share.

    Attributes:
        from_1904: Whether its dates count from 1904, and not from 1900.
        awaits_calculation: Whether it asks for its formulas to be calculated when it is opened.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.sheets: list[SheetPart] = []
        self.from_1904 = False
        self.awaits_calculation = False
        main_part = self._related_parts("").get("officeDocument", "xl/workbook.xml")
        self._parts = self._related_parts(main_part)
        for tag, attributes in self._tags(main_part):
            if tag == "workbookPr" and "date1904" in attributes:
                self.from_1904 = is_true(attributes["date1904"])
            elif tag == "calcPr":
                self.awaits_calculation = is_true(attributes.get("fullCalcOnLoad"))
            elif tag == "sheet":
                self._add_sheet(attributes)

    @cached_property
    def formats(self) -> list[str]:
        """The number format of each style."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        if "styles" not in self._parts:
            return []
        codes = dict(BUILTIN_FORMATS)
        format_ids = []
        section = ""
        for tag, attributes in self._tags(self._parts["styles"]):
            if tag in ("numFmts", "cellXfs", "cellStyleXfs", "dxfs"):
                section = tag
            elif section == "numFmts" and tag == "numFmt":
                codes[int(attributes["numFmtId"])] = attributes.get("formatCode", "")
            elif section == "cellXfs" and tag == "xf":
                format_ids.append(int(attributes.get("numFmtId", 0)))
        return [codes.get(format_id, "")[:_MAX_FORMAT_LENGTH] for format_id in format_ids]

    @cached_property
    def strings(self) -> list[str]:
        """The shared strings, which cells refer to by their position."""
        path = self._parts["sharedStrings"]
        check_counts(self.archive, path)
        collector = _StringCollector()
        for _ in stream(
            self.archive, path, collector.on_start, collector.on_end, collector.on_text
        ):
            pass
        return collector.strings

    def _add_sheet(self, attributes: Attributes) -> None:
        """Add the sheet of a tag <sheet>, unless it is a chart or its part is missing."""
        link_id = next((value for name, value in attributes.items() if name.endswith(":id")), "")
        path = self._parts.get(f"worksheet {link_id}")
        if path:
            visible = attributes.get("state", "visible") == "visible"
            self.sheets.append(SheetPart(attributes["name"], path, visible))

    def _tags(self, path: str) -> list[tuple[str, Attributes]]:
        """Return every tag of a part that holds only settings, with its attributes."""
        tags: list[tuple[str, Attributes]] = []

        def collect(tag: str, attributes: Attributes) -> None:
            tags.append((without_prefix(tag), attributes))

        for _ in stream(self.archive, path, collect):
            if len(tags) > _MAX_SETTINGS:
                raise ValueError("No program saves so many settings.")
        return tags

    def _related_parts(self, path: str) -> dict[str, str]:
        """Return the paths of the parts that `path` refers to, under "kind" and "kind id"."""
        folder, name = posixpath.split(path)
        spellings = {member.lower(): member for member in self.archive.namelist()}
        listing = spellings.get(posixpath.join(folder, "_rels", f"{name}.rels").lower())
        links = self._tags(listing) if listing else []
        parts = {}
        for tag, link in links:
            target = posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))
            part = spellings.get(target.lstrip("/").lower())
            if tag == "Relationship" and part:
                kind = posixpath.basename(link["Type"])
                parts[kind] = part
                parts[f"{kind} {link['Id']}"] = part
        for kind in ("sharedStrings", "styles"):  # some programs do not list these
            if part := spellings.get(f"xl/{kind}.xml".lower()):
                parts.setdefault(kind, part)
        return parts


class _StringCollector:
    """Joins the runs of text <t> in each shared string <si>, without its phonetic guide <rPh>."""

    def __init__(self) -> None:
        self.strings: list[str] = []
        self._current = ""
        self._in_text = False
        self._in_phonetic_guide = False

    def on_start(self, tag: str, _: Attributes) -> None:
        tag = without_prefix(tag)
        if tag == "rPh":
            self._in_phonetic_guide = True
        self._in_text = tag == "t" and not self._in_phonetic_guide

    def on_end(self, tag: str) -> None:
        tag = without_prefix(tag)
        self._in_text = False
        if tag == "rPh":
            self._in_phonetic_guide = False
        elif tag == "si":
            self.strings.append(self._current.replace("x005F_", "").strip())  # an escaped "_"
            self._current = ""

    def on_text(self, piece: str) -> None:
        if self._in_text:
            self._current += piece
            limits.check_cell_length(len(self._current))
