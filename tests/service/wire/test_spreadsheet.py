import csv
import io

from tieline_service.commands._tables import header_line
from tieline_service.wire.table import to_csv

FORMULAS = ["=1+1", "+x", "-x", "@x", "  =x", "\u00a0=x", "\tx", "\rx", " \nx"]
PLAIN = ["x", "a=b", " x", ""]


def test_files_and_downloads_escape_the_same_cells():
    for text in (header_line(FORMULAS + PLAIN), to_csv([FORMULAS + PLAIN])):
        (cells,) = csv.reader(io.StringIO(text.decode(), newline=""))
        assert cells == [f"'{cell}" for cell in FORMULAS] + PLAIN
