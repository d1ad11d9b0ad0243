import pytest

from structra.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def structra(capsys):
    def run(*arguments, code=0):
        found, printed = main(arguments), capsys.readouterr()
        assert found == code, printed.err
        if code:
            assert printed.out == ""
            assert printed.err.startswith("structra: ") and printed.err.count("\n") == 1
        return printed.out + printed.err

    return run
