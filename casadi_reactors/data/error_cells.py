"""The cells of an xlsx sheet whose formula failed. Calamine reads them as empty, so the XML is searched."""

import io
import re
import zipfile
from pathlib import PurePosixPath
from xml.etree import ElementTree

_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)</v>')


def error_cells(content: bytes, sheet: str, first_row: int) -> dict[str, str]:
    """The error, such as ``#DIV/0!``, by the name of its cell, from ``first_row`` on."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            xml = archive.read(_part_of(archive, sheet))
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return {}  # a workbook of another kind
    cells = _ERROR_CELL.findall(xml) if b' t="e"' in xml else []
    return {(column + row).decode(): error.decode() for column, row, error in cells if int(row) >= first_row}


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """The file that holds ``sheet``. The workbook gives each sheet the id of a link to it."""
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    ids = {
        entry.attrib["name"]: value
        for entry in workbook.iterfind(".//{*}sheet")
        for key, value in entry.items()
        if key.endswith("}id")
    }
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    return str(PurePosixPath("xl", targets[ids[sheet]])).lstrip("/")
