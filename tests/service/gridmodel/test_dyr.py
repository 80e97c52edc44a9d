import pytest

from tests.service.gridmodel.cases import build, shipped
from tieline_service.gridmodel import GridModelError
from tieline_service.gridmodel.case import locate
from tieline_service.gridmodel.dyr import known_records

READ_AS = {"GENROU": "GENROU", "IEEEG1": "IEEEG1", "SCRX": "SEXS"}


def select(text, known, skip=False):
    warnings = []
    kept = known_records(text.splitlines(), known, READ_AS, skip, warnings.append)
    return [" ".join(line.split()) for line in kept.splitlines()], warnings


def test_records_as_people_write_them():
    text = """@! bus, model, id
        1,'GENROU',1,8.0,
           0.03 / the first unit's data
        / a comment
        2 "genrou" '1' 8 /
        9 'USRMDL' 1 'OWN' 1 /
        Line 'Toggle' Line_8 2.0 /
    """
    assert select(text, {"1", "2"}) == (["1 'GENROU' ,1,8.0, 0.03 /", "2 'GENROU' '1' 8 /"], [])


def test_a_cross_compound_unit_keeps_both_machines():
    text = "1 'GENROU' 1 /\n2 'GENROU' 1 /\n3 'GENROU' 1 /\n2 'IEEEG1' 1 1 1 20 /"
    assert [line[0] for line in select(text, {"1"})[0]] == ["1", "2", "2"]


def test_unsupported_and_substituted_models():
    text = "1 'GENROU' 1 /\n1 'PSS2A' 1 /\n1 'SCRX' 1 /"
    with pytest.raises(GridModelError, match=r"no model for PSS2A \(bus 1\).*--skip-unsupported"):
        select(text, {"1"})
    kept, (left_out, approximated) = select(text, {"1"}, skip=True)
    assert kept == ["1 'GENROU' 1 /", "1 'SCRX' 1 /"]
    assert "PSS2A" in left_out
    assert "SCRX (bus 1) as SEXS" in approximated


def test_a_file_cut_short():
    with pytest.raises(GridModelError, match="ends inside the record '2 'GENROU' 1'"):
        select("1 'GENROU' 1 /\n2 'GENROU' 1 8.0", {"1"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_psse_files_saved_on_windows(tmp_path, encoding):
    original = shipped("kundur/kundur.raw", "kundur/kundur_full.dyr")
    for source, name in ((original.case, "kundur.RAW"), (original.dyr, "kundur.DYR")):
        text = locate(source).read_text().replace("/", "/ Süd", 1)
        (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
    assert build(original, case=tmp_path / "kundur.RAW", dyr=None)["A"] == build(original)["A"]
