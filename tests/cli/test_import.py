"""`--import`."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import structra as st
from tests.cases import loan, whole
from tests.io.deal_file import own_models as own

IMPORT = ("--import", "my_models.py")


@pytest.fixture(autouse=True)
def file(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delenv("STRUCTRA_TRACEBACK", raising=False)
    shutil.copy(own.__file__, "my_models.py")
    deal = whole(st.Pool.repeat(loan(curve=own.Weibull(20, 1.5)), 20))
    file = st.DealFile(deal, own.Clayton(0.2), scenarios=300, seed=1)
    st.write_deal_file(file, "deal.toml", types=own)
    yield file
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__") if module else "").startswith(str(folder)):
            del sys.modules[name]


def test_the_run_is_that_of_python(structra, file):
    assert "pass --import" in structra("run", "deal.toml", code=1)
    assert "Clayton(theta=0.2), 300 scenarios" in structra("run", "deal.toml", *IMPORT, "-o", "out.json")
    rows = json.loads(Path("out.json").read_text())["summary"]
    assert [row["es"] for row in rows] == file.simulate().summary()["es"].tolist()


def test_a_sized_file_keeps_the_users_classes(structra, file):
    Path("deal.toml").write_text(Path("deal.toml").read_text() + "[size]\ndefault_probability.all = 0.2\nstep = 0.05")
    structra("size", "deal.toml", *IMPORT, "-o", "sized.toml")
    sized, expected = st.read_deal_file("sized.toml", types=own), st.read_deal_file("deal.toml", types=own)
    assert (sized.model, sized.deals) == (file.model, expected.size_tranches().deals)


@pytest.mark.parametrize("order", [1, -1])
def test_files_that_import_each_other_share_their_classes(structra, order):
    Path("more.py").write_text("from my_models import Clayton\n")
    first, second = ["my_models.py", "more.py"][::order]
    assert "is valid" in structra("check", "deal.toml", "--import", first, "--import", second, "--import", first)


def test_a_file_named_like_a_package_does_not_hide_it(structra):
    Path("my_models.py").rename("json.py")
    assert "is valid" in structra("check", "deal.toml", "--import", "json.py")
    assert sys.modules["json"] is json


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ndef f(:\n", "--import: my_models.py, line 2: SyntaxError"),
        ("\n\nimport nothing_so_named\n", "my_models.py, line 3: ModuleNotFoundError: No module named"),
        ("import structra\nstructra.GaussianCopula(7)\n", "line 2: StructraError: GaussianCopula: correlation is 7"),
        ("raise SystemExit(0)\n", "line 1: SystemExit"),
        ("import helper\n", "helper.py, line 2: ZeroDivisionError"),
        ("\0", "my_models.py"),
    ],
)
def test_a_file_that_fails_is_named_with_its_line(structra, source, message):
    Path("helper.py").write_text("\n1 / 0\n")
    Path("my_models.py").write_text(source)
    assert message in structra("check", "deal.toml", *IMPORT, code=1)


def test_so_is_a_model_that_fails_in_the_run(structra):
    source = Path("my_models.py").read_text().replace("rng.gamma", "rng.gama")
    Path("my_models.py").write_text(source)
    line = source[: source.index("rng.gama")].count("\n") + 1
    assert f"error: my_models.py, line {line}: AttributeError" in structra("run", "deal.toml", *IMPORT, code=1)


@pytest.mark.parametrize(("path", "message"), [("gone.py", "cannot be read"), ("deal.toml", "must end in .py")])
def test_what_is_no_python_file(structra, path, message):
    assert message in structra("check", "deal.toml", "--import", path, code=1)
