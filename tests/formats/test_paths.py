import pytest

from labrtn import InputError
from labrtn.formats import expand_paths


@pytest.fixture
def lab(tmp_path, monkeypatch):
    names = [
        "dev10.csv",
        "dev2.CSV",
        "notes.pdf",
        "~$open.xlsx",
        ".hidden.csv",
        "wafer [3]/a.mat",
        "run/data.zarr/x.csv",
    ]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["."], ["dev2.CSV", "dev10.csv", "run", "wafer [3]/a.mat"]),
        (["dev*"], ["dev2.CSV", "dev10.csv"]),
        (["dev[0-9].*"], ["dev2.CSV"]),
        (["**/*.mat"], ["wafer [3]/a.mat"]),
        (["wafer [3]/*.mat", "wafer [3]", "wafer [3]/a.mat"], ["wafer [3]/a.mat"]),
        (["notes.pdf", "absent.csv"], ["notes.pdf", "absent.csv"]),
    ],
)
def test_files_folders_and_patterns(lab, arguments, expected):
    assert [path.as_posix() for path in expand_paths(arguments)] == expected


def test_an_absolute_pattern(lab):
    assert expand_paths([lab / "*0.csv"]) == [lab / "dev10.csv"]


@pytest.mark.parametrize(("argument", "message"), [("*.tdms", "nothing matches"), ("empty", "no data files")])
def test_finding_nothing_is_an_error(lab, argument, message):
    with pytest.raises(InputError, match=message):
        expand_paths([argument])


"""How files, folders and patterns on a command line become a list of files."""
