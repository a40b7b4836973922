"""The README, the findings page and the notebook summaries agree with the committed results."""

import re
import runpy

import nbformat
import pandas as pd
import pytest
from PIL import Image

import thesis_lib
from thesis_lib._core.options import parse_options
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import main
from thesis_lib.study import read_data
from thesis_lib.study.chapters import get_notebook_path
from thesis_lib.study.parameters import read_defaults, select_method_options

SUMMARIES = runpy.run_path(PROJECT_ROOT / "docs/findings.py")
CHAPTERS = SUMMARIES["CHAPTERS"]
GRADES = ["reproduced", "partly", "not reproduced", "not testable"]
VERDICTS = pd.concat(map(SUMMARIES["read_verdicts"], CHAPTERS)).set_index("id")

each_chapter = pytest.mark.parametrize("chapter", CHAPTERS)


def read_normalized_text(relative_path):
    """Return the text of a file with each run of whitespace replaced by one space."""
    return " ".join((PROJECT_ROOT / relative_path).read_text(encoding="utf-8").split())


def read_table(name):
    return read_data(f"results/table_{name}")


def format_score(claim_id):
    """Return "m of n" for a claim that holds in m of its n cases."""
    return f"{VERDICTS.holds[claim_id]} of {VERDICTS.cases[claim_id]}"


def format_best_score(claim_id):
    """Return the score of a claim under its most favorable reading."""
    return f"{VERDICTS.best_holds[claim_id]} of {VERDICTS.best_cases[claim_id]}"


def test_every_claim_has_unique_id_and_grade():
    assert VERDICTS.index.is_unique
    assert VERDICTS.index.str.fullmatch(r"[2-6](-[a-z]+)+").all()
    assert set(VERDICTS.verdict) <= set(GRADES)


@each_chapter
def test_notebook_starts_with_current_verdicts(chapter):
    cell = nbformat.read(get_notebook_path(chapter), 4).cells[1]
    assert cell.source == SUMMARIES["format_summary_cell"](chapter), "run `make findings`"


def test_findings_list_every_claim():
    text = SUMMARIES["PAGE_PATH"].read_text("utf-8")
    assert text == SUMMARIES["update_claim_tables"](text), "run `make findings`"


def test_findings_figure_matches_committed_verdicts():
    with Image.open(SUMMARIES["FIGURE_PATH"]) as image:
        assert image.text["Comment"] == SUMMARIES["compute_verdicts_digest"](), (
            "run `make findings`"
        )


@each_chapter
def test_readme_has_correct_verdict_counts(chapter):
    verdicts = list(SUMMARIES["read_verdicts"](chapter).verdict)
    counts = " | ".join(str(verdicts.count(grade)) for grade in GRADES)
    assert f"{get_notebook_path(chapter).name}) | {counts} |" in read_normalized_text("README.md")


def test_defaults_are_nearest_readings():
    for chapter in (2, 3, 4):
        assert read_table(f"{chapter}_readings").query("is_nearest").reading.item() == "as above"
    region = read_table("2_starts").query("is_nearest").reading.item()
    assert region == f"starts within {read_defaults(2)['spread']:g} of the origin"


@each_chapter
def test_chapter_defaults_equal_method_defaults(chapter):
    settings_class = CHAPTERS[chapter].settings_class
    options = select_method_options(chapter, read_defaults(chapter))
    assert parse_options(options, settings_class) == [settings_class()]


def test_no_verdict_is_lowered_by_deviation_from_printed_steps():
    improved = VERDICTS[VERDICTS.best_verdict != VERDICTS.verdict].query("reading_matters == 'yes'")
    is_as_printed = improved.best_reading.str.contains("no limits|no stall|member")
    assert list(improved.index[is_as_printed]) == []


def test_method_has_same_defaults_in_every_chapter():
    # Chapter 5 has a different minimum radius, since it must drive a residual to zero.
    for chapter, later_chapter, exempt_names in [(2, 5, {"runs", "epsilon"}), (3, 6, {"runs"})]:
        expected = read_defaults(chapter)
        actual = read_defaults(later_chapter)
        shared_names = (expected.keys() & actual.keys()) - exempt_names
        assert shared_names >= {"first_direction", "stall"}
        assert [name for name in shared_names if actual[name] != expected[name]] == []
    assert read_defaults(6)["sensor_M"] == read_defaults(3)["M"]


# Each generator yields phrases that `docs/findings.md` must contain.


def generate_overview_phrases():
    counts = [sum(VERDICTS.verdict == grade) for grade in GRADES]
    yield f"graded {len(VERDICTS)} of its claims"
    yield "{} are reproduced, {} partly reproduced, {} not reproduced and {} not".format(*counts)
    yield f"so for {sum(VERDICTS.reading_matters == 'yes')} claims"
    yield f"for {sum(VERDICTS.reading_matters == 'none tried')} we tried none"


def generate_chapter_2_phrases():
    yield f"reaches {format_score('2-minima')} published minima"
    gaps = read_table("2_regions").query("method == 'bundle'").gap.tolist()
    yield f"{gaps[0]:.0f} points from the published ones if that is [−1, 1]"
    yield f"and {gaps[2]:.0f} if it is [−5, 5]"
    yield f"{format_score('2-costs')} mean costs"
    yield f"{format_score('2-rates')} success rates tie"


def generate_chapter_3_phrases():
    higher, lower = VERDICTS.loc["3-rates", ["higher", "lower"]]
    score = format_score("3-rates")
    yield f"on {score} instances. It is higher on {higher:.0f} and lower on {lower:.0f}"
    yield f"annealing on {format_score('3-sa-rates')}, and as annealing with"
    yield f"pattern search on {format_score('3-sahps-rates')}"
    yield f"{read_table('3_fitted').fits.sum()} of 41 come within 5 points"
    yield re.search(r"On \d+ of them the rate", VERDICTS.detail["3-costs"])[0]
    _, directed = read_table("3_first_direction").query("problem == 'rastrigin-10'").itertuples()
    yield f"at {directed.nf_av / directed.nf_av_thesis:.0f} times the cost"
    diagonal, uniform = read_table("3_diagonal").query("problem == 'rastrigin-10'").itertuples()
    yield f"in {diagonal.nf_av_thesis:,.0f} evaluations. From starts on the diagonal"
    yield f"{diagonal.success_pct:.0f}% of runs, in {diagonal.nf_av:,.0f} evaluations"
    yield f"uniform starts it does in {uniform.success_pct:.0f}%"
    for row in read_table("3_start_values").query("problem == 'trid-10'").itertuples():
        yield f"{row.f_av:,.0f} ± {row.sigma_f:,.0f}"
    (failures,) = read_table("3_one_line").query("not success").itertuples()
    yield f"In {failures.flat} of our {failures.runs} failed runs"
    for name in ("3_5", "3_dips"):
        ratios = read_table(name).eval("nf_av / nf_av_thesis")
        yield f"{ratios.min():.1f} to {ratios.max():.1f} times"
    yield f"returns 0 against {read_table('3_corner').lower[0]:.2f}".replace("-", "−")


def generate_chapter_4_phrases():
    rates = read_table("4_causes").query("problem == '4.13'").set_index("label").success_pct
    yield f"we do in {rates['as printed']:.0f}% of runs"
    yield f"of 0.1 we do in {rates['weight 0.1']:.0f}%,"
    yield f"printed one in {rates['rising weights']:.0f}%,"
    hooke_jeeves = read_table("4_hooke_jeeves")
    means = hooke_jeeves[["matched_pct", "member_pct", "short_pct", "ga_pct", "gahj_pct"]].mean()
    yield (
        f"{means.matched_pct:.0f}% without it, "
        f"in {means.member_pct:.0f}% if the point that it improves goes back"
    )
    yield f"and in {means.short_pct:.0f}% if it does not"
    yield f"is {means.ga_pct:.0f}% without it and {means.gahj_pct:.0f}% with it"
    yield f"lower value in {format_score('4-speed')} cases"
    higher, lower = VERDICTS.loc["4-rates", ["higher", "lower"]]
    yield f"{format_score('4-rates')} published rates; it is higher in {higher:.0f} cases"
    yield f"and lower in {lower:.0f}."
    model_1 = read_table("4_2").query("model == 1").set_index("problem")
    yield f"above 0.001 on {sum(model_1.median_maxcv > 1e-3)} of {len(model_1)} problems"
    yield f"reaches {model_1.median_maxcv.max():.2f} on one"
    yield f"as good on {format_score('4-fsa-mean')} problems"
    counts = re.findall(r"(\d+) of ", VERDICTS.detail["4-fsa-mean"])
    replicated_count, rising_weight_count, published_count = counts
    yield (
        f"{replicated_count} of 10, and the thesis's on {published_count}. "
        f"If its weight rises, ours is on {rising_weight_count} of"
    )
    yield f"4.10, and we do in {model_1.success_pct['4.10']:.0f}% of runs"


def generate_chapter_5_phrases():
    yield f"solves {format_score('5-solves')} cases"
    assert VERDICTS.holds["5-theorem"] == VERDICTS.cases["5-theorem"]
    yield f"All {VERDICTS.cases['5-theorem']} failed runs"


def generate_chapter_6_phrases():
    yield f"energy of {format_score('6-energies')} clusters"
    yield f"locates {format_score('6-sensors')} networks"
    yield f"with 18 lies {read_table('6_printed_clusters').above_record[0]:.3f} above"
    yield f"helped on {format_best_score('6-basins')} networks"


def test_findings_quote_committed_results():
    text = read_normalized_text("docs/findings.md")
    phrases = [
        *generate_overview_phrases(),
        *generate_chapter_2_phrases(),
        *generate_chapter_3_phrases(),
        *generate_chapter_4_phrases(),
        *generate_chapter_5_phrases(),
        *generate_chapter_6_phrases(),
    ]
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_readme_quotes_committed_results():
    text = read_normalized_text("README.md")
    assert f"{read_table('3_fitted').fits.sum()} of 41 come within 5 points" in text
    assert f"rate on {format_score('3-rates')} instances" in text
    assert f"{format_score('4-rates')} published rates" in text


def test_chapter_7_outputs_support_its_conclusions():
    """That notebook has no assertions, since users copy it as a template."""
    cells = {cell.id: cell for cell in nbformat.read(get_notebook_path(7), 4).cells}
    hybrid_output = cells["hybrid"].outputs[-1].data["text/plain"]
    penalty_output = cells["death-penalty"].outputs[-1].data["text/plain"]
    assert "two groups is better than gahj" in hybrid_output
    assert "no difference between two groups and hqsm" in hybrid_output
    assert penalty_output.count("no difference between death penalty") == 2


def test_version_is_consistent(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"thesis_lib {thesis_lib.__version__}\n"
    assert f"version: {thesis_lib.__version__} " in read_normalized_text("CITATION.cff")
    assert f"version {thesis_lib.__version__}}}" in read_normalized_text("docs/findings.md")
