"""Read a file of each kind just below its limit in docs/limits.md, and have one just above it refused.

    python tests/benchmarks/large_files.py [--share 0.1] [KIND ...]

Each is read in a process of its own, capped at 4 GB. With a share, only a file of that share of the limit is read.
The table has 64 columns, half of them codes and half rounded measurements, and its rows repeat after 5,000. It needs
pyarrow, pyreadstat, 3 GB of disk, and a system with RLIMIT_AS, such as Linux. The exit status is 1 if a kind fails.
"""

import argparse
import gzip
import os
import resource
import struct
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd

import stepwedge as sw
from stepwedge.files import sizes

CAP, ROWS, COLUMNS = 4 << 30, 5000, 64
_DRAWS = np.random.default_rng(1).normal(50, 15, (ROWS, COLUMNS))
BLOCK = pd.DataFrame(np.where(np.arange(COLUMNS) % 2, _DRAWS.round(), _DRAWS.round(1))).add_prefix("v")

# Each of these writes as many blocks of rows as fit in `size` bytes unpacked, and returns their number.


def _gzipped(path, head, body, count):
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(head)
        for _ in range(count):
            file.write(body)
    return count


def text(path, size):
    head, _, body = BLOCK.to_csv(index=False, float_format="%g").encode().partition(b"\n")
    return _gzipped(path, head + b"\n", body, size // len(body))


def _by_readstat(path, writer, **options):
    """The heading and the rows, which are eight bytes a value and end the file."""
    import pyreadstat

    getattr(pyreadstat, writer)(BLOCK, path, **options)
    whole = path.read_bytes()
    return whole[: -8 * BLOCK.size], whole[-8 * BLOCK.size :]


def spss(path, size):
    head, body = _by_readstat(path, "write_sav")
    count = size // len(body)
    return _gzipped(path, head[:80] + struct.pack("<i", count * ROWS) + head[84:], body, count)


def sas_transport(path, size):
    head, body = _by_readstat(path, "write_xport", file_format_version=5)
    return _gzipped(path, head, body, size // len(body))


def parquet(path, size):
    """With no compression of its own, which would let it hold any number of values."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    table, count = pa.Table.from_pandas(BLOCK, preserve_index=False), size // (8 * BLOCK.size)
    with (
        gzip.open(path, "wb", 1) as file,
        ParquetWriter(file, table.schema, use_dictionary=False, compression=None) as writer,
    ):
        for _ in range(count):
            writer.write_table(table)
    return count


def _zipped(path, small, name, pieces):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for each, content in small.items():
            archive.writestr(each, content)
        with archive.open(name, "w", force_zip64=True) as member:
            for piece in pieces:
                member.write(piece)


def ods(path, size):
    """Cells as LibreOffice writes them."""

    def row(values, kind):
        attributes = f'office:value-type="{kind}" calcext:value-type="{kind}"'
        cells = (
            f'<table:table-cell {attributes} office:value="{each}"><text:p>{each}</text:p></table:table-cell>'
            if kind == "float"
            else f"<table:table-cell {attributes}><text:p>{each}</text:p></table:table-cell>"
            for each in values
        )
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    spaces = [
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    ]
    head = f'<office:document-content {" ".join(spaces)} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
    head += f'<table:table table:name="trial">{row(BLOCK.columns, "string")}'
    body = "".join(row(values, "float") for values in BLOCK.to_numpy()).encode()
    tail = b"</table:table></office:spreadsheet></office:body></office:document-content>"
    small = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<manifest/>"}
    _zipped(path, small, "content.xml", [head.encode(), *[body] * (count := size // len(body)), tail])
    return count


def xlsb(path, size):
    """Records of [MS-XLSB], with every number in the shortest form, of 14 bytes."""

    def record(kind, content=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(content)]) + content

    def wide(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    cell = [("kind", "u1"), ("length", "u1"), ("column", "<u4"), ("style", "<u4"), ("hundredths", "<i4")]
    rows = np.zeros(ROWS, [("kind", "u1"), ("length", "u1"), ("row", "<u4"), ("rest", "V13"), ("cells", cell, COLUMNS)])
    rows["length"], cells, count = 17, rows["cells"], size // rows.nbytes
    cells["kind"], cells["length"], cells["column"] = 2, 12, np.arange(COLUMNS)
    cells["hundredths"] = (100 * BLOCK.to_numpy()).round().astype(int) << 2 | 3

    def pieces():
        yield record(0x81) + record(0x94, struct.pack("<4I", 0, count * ROWS, 0, COLUMNS - 1)) + record(0x91)
        yield record(0, bytes(17))
        yield from (record(6, struct.pack("<2I", at, 0) + wide(name)) for at, name in enumerate(BLOCK.columns))
        for block in range(count):
            rows["row"] = 1 + block * ROWS + np.arange(ROWS)
            yield rows.tobytes()
        yield record(0x92) + record(0x82)

    sheet = record(0x9C, struct.pack("<2I", 0, 1) + wide("rId1") + wide("trial"))
    small = {
        "xl/workbook.bin": record(0x83) + record(0x8F) + sheet + record(0x90) + record(0x84),
        "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
        "</Relationships>",
    }
    _zipped(path, small, "xl/worksheets/sheet1.bin", pieces())
    return count


KINDS = {
    "text": (text, sizes.MAX_TEXT),
    "SPSS": (spss, sizes.MAX_STATISTICAL),
    "SAS transport": (sas_transport, sizes.MAX_STATISTICAL),
    "Parquet": (parquet, sizes.MAX_PARQUET),
    ".ods": (ods, sizes.MAX_UNPACKED),
    ".xlsb": (xlsb, sizes.MAX_WHOLE_SHEETS),
}


def read(path, count):
    """In this process. It prints the seconds and the peak memory, its reader's own process included."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    reader, start = sw.read, time.perf_counter()
    try:
        data = reader(path)
    except sw.StepwedgeError as reason:
        if count or "the limit" not in str(reason):
            sys.exit(str(reason))
        return print(f"{time.perf_counter() - start:.2f}")
    assert len(data) == count * ROWS and np.allclose(data.iloc[-ROWS:], BLOCK), "not refused, or read wrongly"
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    seconds, peak = sum(each.ru_utime + each.ru_stime for each in used), max(each.ru_maxrss for each in used)
    return print(f"{data.size / 1e6:.0f} | {seconds:.0f} | {peak / 2**20:.2f}")


def main(kinds, share):
    print("| kind | MB | million values | CPU seconds | peak GB | above: seconds to refuse |\n" + "|---" * 6 + "|")
    has_failed = False
    for kind in kinds:
        (write, most), cells = KINDS[kind], []
        for factor in (0.99 * share, 1.05) if share == 1 else (share,):
            with tempfile.TemporaryDirectory() as folder:
                count = write(path := Path(folder, "trial"), int(factor * most))
                command = [sys.executable, __file__, "--read", path, str(count if factor < 1 else 0)]
                done = subprocess.run(command, capture_output=True, text=True)
            has_failed |= bool(done.returncode)
            cells.append(f"FAILED: {done.stderr.strip()[-150:]}" if done.returncode else done.stdout.strip())
        print(f"| {kind} | {share * most / 1e6:,.0f} | {' | '.join(cells)} |", flush=True)
    return int(has_failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(KINDS)}; by default all")
    parser.add_argument("--share", type=float, default=1.0, help="of each limit")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    sys.exit(read(given.read[0], int(given.read[1])) if given.read else main(given.kinds or KINDS, given.share))
