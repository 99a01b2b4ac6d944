"""Make small sources, and look at what is read from them without packing it."""

import io
import zipfile
from functools import cache
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import soundfile

from shard_tools.sources import read_source
from shard_tools.sources.listing import Reading
from tests.support.corpora import tone


@cache
def wav(seconds=0.25, channels=1):
    buffer = io.BytesIO()
    soundfile.write(buffer, np.column_stack([tone(seconds)] * channels), 8000, format="WAV")
    return buffer.getvalue()


def write(folder, files):
    """Write text or bytes under each name. None stands for a short sound."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(
            content.encode() if isinstance(content, str) else wav() if content is None else content
        )
    return folder


def read(source, encoding=None, **columns):
    return read_source(source, Reading(encoding, columns=columns))


def texts(listing, folder):
    """Return the text of each audio file, by its path from `folder`."""
    return {str(Path(entry.audio.path).relative_to(folder)): entry.text for entry in listing}


def segments(listing):
    return sorted((*(round(time, 3) for time in entry.span), entry.text) for entry in listing)


def notes(listing):
    return "\n".join(listing.notes)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx(sheets):
    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{escape(value)}</t></is></c>' if value else "<c/>"
        return f"<c><v>{value}</v></c>"

    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    names = "".join(f'<sheet name="{name}" sheetId="{n + 1}" r:id="r{n}"/>' for n, name in enumerate(sheets))
    links = (
        f'<Relationship Id="r{n}" Type="{kind}/worksheet" Target="worksheets/{n}.xml"/>' for n in range(len(sheets))
    )
    root = f'<Relationship Id="r" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
    files = {
        "_rels/.rels": f"<Relationships>{root}</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{kind}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{''.join(links)}</Relationships>",
    }
    for n, rows in enumerate(sheets.values()):
        data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
        files[f"xl/worksheets/{n}.xml"] = f"<worksheet><sheetData>{data}</sheetData></worksheet>"
    return zipped(files)


def ods(sheets, repeats=(1, 1)):
    def cell(value):
        kind = 'value-type="string"' if isinstance(value, str) else f'value-type="float" office:value="{value}"'
        start = f'<table:table-cell table:number-columns-repeated="{repeats[1]}" office:{kind}>'
        return f"{start}<text:p>{escape(str(value))}</text:p></table:table-cell>"

    def table(name, rows):
        start = f'<table:table-row table:number-rows-repeated="{repeats[0]}">'
        data = "".join(f"{start}{''.join(map(cell, row))}</table:table-row>" for row in rows)
        return f'<table:table table:name="{name}">{data}</table:table>'

    body = f"<office:spreadsheet>{''.join(table(*sheet) for sheet in sheets.items())}</office:spreadsheet>"
    content = f"<office:document-content><office:body>{body}</office:body></office:document-content>"
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": mimetype, "META-INF/manifest.xml": "<manifest:manifest/>", "content.xml": content})
