"""An edit of a demo's .geo file gives the mesh that was asked for, or a message."""

import hashlib
import re
import shutil

import launch
from plain import integral

import pytest
import ufl


@pytest.fixture
def common(tmp_path, monkeypatch):
    """demos/common.py, which reads a copy of meshes/."""
    monkeypatch.syspath_prepend(launch.ROOT / "demos")
    import common

    monkeypatch.setattr(common, "MESHES", shutil.copytree(common.MESHES, tmp_path / "meshes"))
    return common


def edit(path, old, new):
    path.write_text(re.sub(old, new, path.read_text()))


@pytest.mark.parametrize("name", ["square", "disc", "plate", "bracket"])
def test_a_stored_mesh_ends_with_the_checksum_of_its_source(name):
    source = (launch.ROOT / "meshes" / f"{name}.geo").read_text()
    ending = f"$Comments\nsha256 of the source: {hashlib.sha256(source.encode()).hexdigest()}\n"
    assert ending in (launch.ROOT / "meshes" / f"{name}.msh").read_text()


def test_an_edited_source_is_meshed_anew(common):
    edit(common.MESHES / "square.geo", r"= \{1, (\d), 0", r"= {2, \1, 0")
    assert integral(1 * ufl.dx(common.read_mesh("square", 2).mesh)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r", size\}", ", 0.2}"),
        (r"DefineConstant\[.*", "size = 0.2;"),
        (r"\Z", "Transfinite Curve{1:4} = 5; Transfinite Surface{1};\n"),
    ],
)
def test_a_cell_size_that_has_no_effect_warns(old, new, common, recwarn):
    common.read_mesh("square", 2, 0.1)
    assert not [warning for warning in recwarn if "--mesh-size" in str(warning.message)]
    edit(common.MESHES / "square.geo", old, new)
    with pytest.warns(UserWarning, match="--mesh-size 0.1 has no effect"):
        common.read_mesh("square", 2, 0.1)


REFUSALS = {
    "not parallel to the plane": (r"\Z", "Rotate {{1, 0, 0}, {0, 0, 0}, 0.1} {Surface{3};}\n"),
    r'Add Physical Curve\("hole"\)': ('"hole"', '"bore"'),
    r'Add Physical Curve\("end"\)': ("0, 0.1, 0.05", "0, 0.08, 0.05"),
    "one kind of cell": (r"\Z", "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 0;\n"),
    "cannot read, Triangle 9": (r"\Z", "Mesh.ElementOrder = 3; Mesh.SecondOrderIncomplete = 1;\n"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_mesh_that_a_demo_cannot_use_is_refused(message, common):
    edit(common.MESHES / "plate.geo", *REFUSALS[message])
    with pytest.raises(SystemExit, match=message):
        common.read_mesh("plate", 2, 0.03)


@pytest.mark.long
@pytest.mark.launches
def test_the_hole_demo_on_curved_cells(tmp_path):
    """A hole of a fifth of the plate's width concentrates the stress about 3.1 times."""
    for name in ("demos", "meshes"):
        shutil.copytree(launch.ROOT / name, tmp_path / name)
    edit(tmp_path / "meshes" / "plate.geo", r"\Z", "Mesh.ElementOrder = 2;\n")
    options = ["-N", 20, "-M", 1, "--reference", 2, "--mesh-size", 0.03]
    output = launch.run("demos/demo_hole.py", *options, cwd=tmp_path)
    peak = re.search(r"peak stress in MPa: mean ([\d.]+)", output)
    assert float(peak[1]) == pytest.approx(310, rel=0.04)
