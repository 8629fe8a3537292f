"""The demos and the code in the docs run, and give the right numbers."""

import re
from importlib.util import find_spec

import launch
from harmonic import complex_build

import numpy as np
import pytest
import scipy.stats

pytestmark = pytest.mark.launches
BY_MODES = ["--method", "subspace"]
"""So few samples would otherwise be solved in full."""
DEMOS = {
    "elliptic": ["-M", 100, "--mesh-size", 0.1, "--rtol", 0.02],
    "burgers": ["-M", 20, "--cells", 25, "--steps", 10, "--gamma", 0.01, *BY_MODES],
    "wave": ["-M", 5, "--steps", 80, *BY_MODES],
    "heat": ["-M", 6, "--cells", 6, "--steps", 6, *BY_MODES],
    "darcy": ["-M", 10, "--cells", 8],
    "bracket": ["-M", 4, *BY_MODES],
}
TESTED = set()


def demos(*names, quick=()):
    """Make a test run once for each of these demos, and note that they have a test."""
    TESTED.update(names)
    cases = [pytest.param(name, marks=[pytest.mark.long] * (name not in quick)) for name in names]
    return pytest.mark.parametrize("name", cases)


def test_every_demo_is_run_by_a_test():
    scripts = (launch.ROOT / "demos").glob("demo_*.py")
    assert {script.stem.removeprefix("demo_") for script in scripts} == TESTED


def demo(name, folder, *arguments, ranks=1):
    output = launch.run(
        launch.ROOT / "demos" / f"demo_{name}.py", "--output", folder, *arguments, ranks=ranks
    )
    assert (folder / f"{name}.png").stat().st_size > 10_000
    assert re.search(r"converged: +yes", output)
    assert re.search(r"rank: +\d+ \(subspace\)", output), output
    pairs = re.findall(r"mean (\S+), std ([^\s,]+)(?:$| \(error)", output, re.MULTILINE)
    return [tuple(map(float, pair)) for pair in pairs], output


def checked_statistics(name, folder, ranks=1):
    (own, full), _ = demo(name, folder, *DEMOS[name], "-N", 40, "--reference", 40, ranks=ranks)
    assert own == pytest.approx(full, abs=0.05 * full[1])
    return own


@demos("bracket", "darcy", "elliptic", quick=["elliptic"])
def test_a_demo_agrees_with_its_full_solves(name, tmp_path):
    checked_statistics(name, tmp_path)


def check_frequencies_or_shape(name, folder, *arguments, ranks=1):
    _, output = demo(name, folder, *arguments, "-N", 40, "--reference", 40, ranks=ranks)
    assert re.search(r"P\(.*\) = [01]", output)
    *_, own, full = (tuple(map(float, x)) for x in re.findall(r"mean (\S+), std (\S+)\n", output))
    assert own == pytest.approx(full, abs=0.02 * full[1])


@pytest.mark.ranks
@demos("frequencies")
def test_the_demo_of_frequencies_on_two_ranks(name, tmp_path):
    check_frequencies_or_shape(name, tmp_path, "-M", 4, "--mesh-size", 0.03, *BY_MODES, ranks=2)


@demos("hole")
def test_the_demo_of_a_random_shape(name, tmp_path):
    check_frequencies_or_shape(name, tmp_path, "--mesh-size", 0.02)


@demos("plasticity")
def test_the_plasticity_demo(name, tmp_path):
    arguments = ["-M", 4, "--cells", 4, "--steps", 2, "-N", 1000, "--rtol", 0.01, *BY_MODES]
    _, output = demo(name, tmp_path, *arguments)
    errors = re.findall(r"error (\S+)% of that", output)
    assert len(errors) == 2 and max(map(float, errors)) < 1.25


@demos("earthquake")
def test_the_earthquake_demo(name, tmp_path):
    arguments = ["--cells", 1, "--steps", 300, "-N", 2000, "--reference", 30]
    _, output = demo(name, tmp_path, *arguments)
    assert "marched" in output
    assert float(re.search(r"error (\S+)% of that", output)[1]) < 1.25
    assert 0 < float(re.search(r"P\(peak.*\) = (\S+)", output)[1]) < 0.5


@demos("response")
def test_the_demo_of_a_frequency_response(name, tmp_path):
    arguments = ["-M", 3, "--frequencies", 12, "-N", 300, "--reference", 8, *BY_MODES]
    _, output = demo(name, tmp_path, *arguments)
    assert float(re.search(r"error (\S+)% of that", output)[1]) < 1.25
    assert re.search(r"P\(peak.*\) = 0", output)


@demos("pipe", quick=["pipe"])
def test_the_pipe_demo(name, tmp_path):
    arguments = ["--cells", 3, "-N", 1000, "--reference", 10, *BY_MODES]
    _, output = demo(name, tmp_path, *arguments)
    assert float(re.search(r"error (\S+)% of that", output)[1]) < 1.25
    before, peak = map(float, re.search(r"(\S+) MPa before.* of (\S+) MPa", output).groups())
    lame = 17 * (0.21**2 + 0.15**2) / (0.21**2 - 0.15**2)
    assert before == pytest.approx(lame, rel=0.02)
    assert peak == pytest.approx(198.4, rel=0.02)  # a full solve at the medians, with 24 cells
    assert 0 < float(re.search(r"P\(least margin < 0\) = (\S+)", output)[1]) < 0.02


@pytest.mark.ranks
@demos("elliptic", "burgers", "wave", "heat")
def test_a_demo_gives_the_same_statistics_on_two_ranks(name, tmp_path):
    one, two = (checked_statistics(name, tmp_path, ranks) for ranks in (1, 2))
    assert two == pytest.approx(one, abs=0.02 * one[1])


@demos("cookies")
def test_the_cookies_benchmark(name, tmp_path):
    ((mean, _),), _ = demo(name, tmp_path, "-N", 4096)
    assert mean == pytest.approx(0.0642024, rel=2e-3)
    assert mean == pytest.approx(0.064118, rel=1e-4)  # full solves on this mesh


@demos("reliability")
def test_the_reliability_demo(name, tmp_path):
    ((mean, std),), output = demo(
        name, tmp_path, "-M", 10, "--cells", 12, "-N", 2000, "--reference", 20
    )
    assert float(re.search(r"Unbiased mean: (\S+)", output)[1]) == pytest.approx(
        mean, abs=0.02 * std
    )


@demos("aquifer")
def test_the_aquifer_demo(name, tmp_path):
    _, output = demo(name, tmp_path, "-M", 6, "--cells", 8, "-N", 500)
    before, after = (np.array(x, float) for x in re.findall(r"(\S+) to (\S+) m, in", output))
    truth = float(re.search(r"true one: (\S+)", output)[1])
    assert np.ptp(after) < 0.1 * np.ptp(before) and abs(truth - after.mean()) < np.ptp(after)


@demos("lightest")
def test_the_demo_of_the_lightest_bracket(name, tmp_path):
    _, output = demo(name, tmp_path, "-M", 2, "--cells", 2, "-N", 1000)
    assert "NO" not in output and 8e-7 < float(re.search(r"constraint 0: +(\S+)", output)[1]) < 1e-6
    root = float(re.search(r"values: +([^,]+)", output)[1])
    load = scipy.stats.gumbel_r(3000, 200).isf(1e-6)
    assert root == pytest.approx(np.sqrt(6 * load * 0.4 / (0.008 * 235e6)), rel=0.1)  # a beam's


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


SLOW = {"decisions.md", "eigenproblems.md", "results.md", "surrogate.md"}
MARKS = dict.fromkeys(SLOW, (pytest.mark.long,)) | {
    "frequency-response.md": (complex_build,),
    "constraints.md": (
        pytest.mark.skipif(not find_spec("dolfinx_mpc"), reason="needs dolfinx_mpc"),
    ),
}
PAGES = [
    pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
    for page in sorted((launch.ROOT / "docs").glob("*.md"))
    if code_of(page)
]


def test_the_readme_script(tmp_path):
    output = launch.run("-c", code_of(launch.ROOT / "README.md"), cwd=tmp_path)
    assert "(subspace)" in output and re.search(r"converged: +yes", output)
    mean, std = map(float, re.search(r"peak: +mean (\S+), std (\S+),", output).groups())
    assert (mean, std) == pytest.approx((0.5135, 0.0782), abs=0.003)  # by 8,000 full solves


@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page(page, tmp_path):
    """Each page's code asserts what the text claims."""
    assert "assert " in code_of(page)
    launch.run("-W", "error::UserWarning", "-c", code_of(page), cwd=tmp_path)
