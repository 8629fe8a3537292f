"""The demos of frequencies and of a random shape agree with their full solves."""

import re

import launch

import pytest

pytestmark = [pytest.mark.launches, pytest.mark.long]


@pytest.mark.parametrize(
    ("name", "options", "ranks"),
    [("frequencies", ["-M", 4, "--mesh-size", 0.03], 2), ("hole", ["--mesh-size", 0.02], 1)],
)
def test_a_demo_agrees_with_its_full_solves(name, options, ranks, tmp_path):
    script = launch.ROOT / "demos" / f"demo_{name}.py"
    sizes = ["-N", 100, "--reference", 100]
    output = launch.run(script, "--output", tmp_path, *options, *sizes, ranks=ranks)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert re.search(r"converged: +yes", output)
    assert re.search(r"P\(.*\) = [01]", output)
    *_, own, full = (tuple(map(float, x)) for x in re.findall(r"mean (\S+), std (\S+)\n", output))
    assert own == pytest.approx(full, abs=0.02 * full[1])
