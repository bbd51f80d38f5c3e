import io
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import patients, sites, study
from matplotlib.figure import Figure
from small_sites import Design, network

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.results.report.figures import FIGURES
from flower_tfl.results.report.prose import methods

NASTY = '=<img src=x onerror="alert(1)"></svg><script>alert(2)</script>$\\bad{$\x1b[31m'

# Text that leaves its figure, or that lies on other text.
LAYOUT_FAULTS = """() => [...document.querySelectorAll("figure svg")].flatMap(svg => {
  const frame = svg.getBoundingClientRect();
  const texts = [...svg.querySelectorAll("text")]
    .map(t => [t.textContent, t.getBoundingClientRect()]);
  const outside = r => r.left < frame.left - 2 || r.right > frame.right + 2
    || r.top < frame.top - 2 || r.bottom > frame.bottom + 2;
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 3.5
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3.5;
  return texts.filter(([, r], i) => outside(r) || texts.slice(i + 1).some(([, o]) => overlap(r, o)))
    .map(([text]) => svg.parentNode.id + ": " + text);
})"""


def nasty():
    target, sources = sites()
    rename = lambda frame: frame.rename(columns={"age": NASTY}).replace("M", "@SUM(1)")  # noqa: E731
    levels = {"sex": ["F", "@SUM(1)"]}
    plan = study(
        name=NASTY, covariates=[NASTY, "sex", "ckd"], modifiers=[NASTY, "sex"], levels=levels
    )
    return tfl.simulate(
        plan, rename(target), {NASTY: rename(sources["north"]), "_北": rename(sources["south"])}
    )


def many_sources():
    sources = {f"hospital {i}": sites(i, "count", 1, 20 + 10 * i)[1]["north"] for i in range(35)}
    return tfl.simulate(study(family="count", modifiers=["age"]), sites(0, "count")[0], sources)


def penalised(count):
    made = network(Design(sources=count, sizes=(8, 60), one_arm=0.2), 0)
    return tfl.simulate(
        tfl.Study(**made.keys | {"modifiers": ["m", "a"]}), made.target, made.sources
    )


STUDIES = {
    "penalised": lambda: penalised(6),
    "penalised, many sources": lambda: penalised(70),
    "nasty": nasty,
    "many sources": many_sources,
    "none selected, no modifier": lambda: tfl.simulate(
        study(family="continuous", modifiers=[], selection={"level": 1e-9}), *sites(0, "continuous")
    ),
}


@pytest.fixture(scope="module", params=STUDIES)
def saved(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    STUDIES[request.param]().save(folder)
    return folder


@pytest.mark.slow
@pytest.mark.xdist_group("report")
def test_the_report_in_a_real_browser(saved):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-first-run",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*quiet, "--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page, events = browser.new_page(), []
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda request: events.append(request.url))
        page.goto(address := (saved / "report.html").as_uri(), wait_until="networkidle")
        assert events == [address] and page.locator("script, img").count() == 0
        assert page.locator("h2").all_inner_texts()[:2] == ["The answer", "Warnings"]
        assert page.locator("figure svg").count() == len(list(saved.glob("figures/*.svg"))) >= 7
        assert page.evaluate(LAYOUT_FAULTS) == []
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert not {"nan", "None", "<NA>", "inf"} & set(page.inner_text("body").split())
        assert page.pdf().startswith(b"%PDF")
        browser.close()


@pytest.mark.slow
@pytest.mark.xdist_group("report")
def test_the_report_is_rebuilt_from_result_json_alone(saved, cli):
    shutil.copy(saved / "result.json", ".")
    assert cli("report", ".").status == 0
    assert Path("report.html").read_text() == (saved / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_users_text_stays_text(tmp_path):
    result = nasty()
    assert (
        "\x1b" not in result.summary()
        and "<script" not in result._repr_html_()
        and "<table" in result._repr_html_()
    )
    result.save(tmp_path, report=False)
    for name in ("estimates", "effects", "sites", "leave_one_out"):
        text = (
            pd.read_csv(tmp_path / f"{name}.csv").select_dtypes(exclude="number").stack().dropna()
        )
        assert not text.str.startswith(("=", "@")).any() and text.str.startswith("'=").any()
    assert NASTY in set(result.sites().site) and NASTY in set(tfl.Result.load(tmp_path).tidy().term)
    for name in FIGURES:
        figure = getattr(result, f"plot_{name}")()
        assert isinstance(figure, Figure) and (figure.axes or name in ("risk_curves", "outcomes"))
        figure.savefig(io.BytesIO(), format="pdf")  # `$\bad{$` would not parse as mathematics


def test_a_target_named_by_a_number_is_not_read_as_a_count():
    data = scenarios.generate("setting-1", seed=1, sources=1, replicates=20)
    result = tfl.simulate(data.study, data.target, data.sources, target_name="336")
    assert result.summary().startswith("In the target population (site 336), the risk")


def test_ratios_are_on_a_log_axis_and_the_points_are_the_tables():
    result = tfl.simulate(study(), *sites())
    relative, absolute = result.plot_effects().axes
    assert (relative.get_xscale(), absolute.get_xscale()) == ("log", "linear")
    (line,) = (line for line in relative.lines if line.get_label() == "fed_bs")
    assert list(line.get_xdata()) == pytest.approx(
        list(result.effects().query("estimator == 'fed_bs' and scale == 'relative'").estimate)
    )
    assert "no continuous modifier" in result.plot_curve().texts[0].get_text()


def test_the_methods_paragraph_is_filled_in_from_the_study():
    plan = study(
        missing="drop",
        sites={"north": {"propensity": "age"}},
        bootstrap={"replicates": 12, "scheme": "bayesian"},
    )
    text = methods(tfl.simulate(plan, *sites())._findings)
    for words in (
        "arXiv:2510.19243",
        "12 Bayesian bootstrap",
        "At north, the propensity model was age",
        "a × sex",
        tfl.__version__,
        "were dropped",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({"primary": "fed_adaptive"}, "posterior means", "Standard errors came from"),
        ({"weights": "equal"}, "weighted equally", "posterior"),
        ({"primary": "target_only", "estimators": ["target_only"]}, "The target fitted", "tilting"),
        ({"family": "continuous"}, "an identity link", "ratios"),
    ],
)
def test_the_methods_paragraph_describes_the_primary_analysis(changes, said, unsaid):
    data = sites(family=changes.get("family", "binary"))
    text = methods(tfl.simulate(study(12, **changes), *data)._findings)
    assert said in text and unsaid not in text


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda t: t[:-99], "cut off"), (lambda t: t.replace('n": 4', 'n": 9', 1), "newer format")],
)
def test_a_damaged_or_newer_result(tmp_path, change, words):
    tfl.simulate(study(5), *sites(count=1)).save(tmp_path, report=False)
    (path := tmp_path / "result.json").write_text(change(path.read_text()))
    with pytest.raises(tfl.InputError, match=f"result.json.*{words}"):
        tfl.Result.load(tmp_path)


@pytest.mark.filterwarnings("error:constrained_layout not applied")
def test_the_overlap_of_three_arms_fits_its_figure_when_an_arm_withholds_no_count():
    findings = tfl.simulate(study(min_sources=0), patients(0), {})._findings
    three_arms = findings.study.model_copy(
        update={"levels": {**findings.study.levels, findings.study.treatment: ("0", "1", "2")}}
    )
    counts = [[0, 20, 30, 0], [0, 25, 25, 0], [None, 30, 20, 0]]
    findings = findings.but(study=three_arms, diagnostics=findings.diagnostics.but(overlap=counts))
    figure = tfl.Result(findings).plot_overlap()
    figure.draw_without_rendering()
    assert figure.axes[-1].xaxis.label.get_window_extent().y0 >= 0
