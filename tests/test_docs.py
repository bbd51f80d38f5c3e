"""The README's commands, the tutorial and the examples, run as they are written."""

import importlib
import re
import shutil
import subprocess
import sys
import tomllib
from operator import attrgetter

import pandas as pd
import pytest
from helpers import ROOT, assert_same, shell_environment, with_own_secrets

import flower_tfl as tfl
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import SiteFile

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("*/README.md"), *ROOT.glob("docs/*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def run(command, folder):
    done = subprocess.run(
        command, cwd=folder, env=shell_environment(), capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_readme(tmp_path):
    """Installing is left to the Makefile, which has set up the environment of these tests."""
    lines = "".join(blocks("README.md", "sh")).splitlines()
    for target in (line.split()[1] for line in lines if line.startswith("make ")):
        run(["make", "--dry-run", target], ROOT)
    commands = [line for line in lines if not line.startswith(("make ", "pip ", "python3 -m venv"))]
    assert "fed_adaptive" in run(["bash", "-ec", "\n".join(commands)], tmp_path)
    assert (tmp_path / "tfl-demo" / "report.html").exists()
    for code in blocks("README.md", "python") + blocks("docs/api.md", "python"):
        assert "fed_bs" in run([sys.executable, "-c", code], tmp_path)


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    script = "".join(blocks("docs/tutorial.md", "sh"))
    # Fewer replicates than it says, to keep the statsmodels engine brief.
    script = script.replace(
        "--out spending.toml\n", "--out spending.toml\nsed -i.bak 's/= 250/= 20/' spending.toml\n"
    )
    run(["bash", "-ec", script], tmp_path)
    assert len(tfl.Result.load(tmp_path / "tfl-demo" / "spending").sites()) == 6
    assert tfl.Result.load(tmp_path / "tfl-demo" / "audit")._findings.engine == "statsmodels"


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_the_examples(tmp_path):
    for name in ("examples", "strategies"):
        shutil.copytree(ROOT / name, tmp_path / name)
    printed = run(["bash", "-ec", "".join(blocks("examples/README.md", "sh"))], tmp_path)
    out = tmp_path / "tfl-out"
    thresholds = pd.read_csv(out / "hip" / "thresholds.csv")
    assert set(thresholds.days) == {5, 10, 20} and thresholds.notna().all().all()
    assert (out / "who" / "curve.pdf").exists() and "The host's own result: 0." in printed
    clinic = tfl.Result.load(out / "small" / "clinic").effects().query("scale == 'relative'")
    errors = clinic.set_index("estimator").std_error
    assert errors["fed_adaptive"] < errors["target_only"] / 2
    assert (out / "survival" / "risk" / "figures" / "tfl-risk-curves.svg").exists()
    files = {name: out / "sites" / f"{name}.toml" for name in ("target", "north", "south")}
    expected = with_own_secrets(out / "sites" / "study.toml", files, "target")
    for app in ("host", "legacy"):
        assert_same(tfl.Result.load(out / "sites" / f"{app}-app-results"), expected)


def test_the_settings_that_the_docs_show():
    keys, *additions = map(tomllib.loads, blocks("docs/study-file.md", "toml"))
    others = [tomllib.loads(one) for one in blocks("docs/outcomes.md", "toml")]
    assert set(keys).union(*others, *additions) == set(Study.model_fields)
    for more in additions:
        assert Study(**keys | more).fingerprint != Study(**keys).fingerprint
    assert Study(**others[0]).horizon
    shown, plain = Study(**keys), Study(**keys | {"models": {}})
    assert all(shown.model(role).names == plain.model(role).names for role in keys["models"])
    assert SiteFile(**tomllib.loads(blocks("docs/data.md", "toml")[0])).codes


def test_the_code_that_the_method_names_exists():
    """Each "Code:" paragraph gives a file, then names that it defines, then the next file."""
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    paragraphs = [text for text in page.split("\n\n") if text.startswith("Code:")]
    assert paragraphs
    for paragraph in paragraphs:
        for reference in paragraph.split(";"):
            path, *names = re.findall(r"`([^`]+)`", reference)
            assert (ROOT / "flower_tfl" / path).is_file(), path
            assert names, path
            dotted_path = path.removesuffix(".py").replace("/", ".")
            module = importlib.import_module(f"flower_tfl.{dotted_path}")
            for name in names:
                attrgetter(name)(module)  # raises if there is no such function, class or method
                definition = getattr(module, name.partition(".")[0])
                assert definition.__module__ == module.__name__, f"{path} only imports {name}"


def test_the_citation_names_this_version():
    assert f"\nversion: {tfl.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]


def test_the_files_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = (ROOT / name for name in ("flower_tfl", "tests", "benchmarks"))
    files = [path.as_posix() for folder in folders for path in folder.rglob("*")]
    for name in re.findall(r"`(?:\.\./)?([\w/]+\.(?:py|toml|html|proto))`", page):
        assert any(file.endswith(f"/{name}") for file in files), name
